from pathlib import Path

import numpy as np
import pytest
import torch

import torch_spopinf as sp
from torch_spopinf.cli import comparison
from torch_spopinf.cli.figures import report
from torch_spopinf.cli.inputs import Trajectories

FIT = "fit --out m.safetensors"


@pytest.mark.parametrize(
    ("flags", "model", "options"),
    [
        ("", {}, {}),
        ("--scheme midpoint --noise full", {"noise": "full"}, {"scheme": "midpoint"}),
        ("--constraint none --no-constant --ridge 2", {"constraint": None, "constant": False}, {"ridge": 2.0}),
        ("--exclude 0,1,1 --sparse", {"constraint": sp.EnergyConstraint(exclude=[(0, 1, 1)])}, {"sparse": True}),
        ("--bounded --standardize", {}, {"bounded": True, "standardize": True}),
        ("--observation-noise", {}, {"observation_noise": True}),
        ("--observation-noise 0.001", {}, {"observation_noise": 0.001}),
    ],
)
@pytest.mark.filterwarnings("ignore::torch_spopinf.SPOpInfWarning")
def test_the_command_fits_what_the_library_fits(spopinf, lorenz, flags, model, options):
    facts = spopinf(f"{FIT} x.csv --time-column t {flags} --json").facts
    expected, saved = sp.SPOpInfLayer(3, **model), sp.load("m.safetensors")
    expected.fit(lorenz, 0.01, **options)
    torch.testing.assert_close(saved.quadratic, expected.quadratic)
    torch.testing.assert_close(saved.noise_covariance, expected.noise_covariance)
    assert (facts["linear"], saved.names) == (saved.linear.tolist(), ["x", "y", "z"])


def test_auto_says_what_it_chose_and_show_repeats_it(spopinf):
    np.save("ou.npy", relaxation(1, 1).simulate([0.0, 0.0], 1000, 0.1, substeps=10, seed=0))
    facts = spopinf(f"{FIT} ou.npy --dt 0.1 --auto --json").facts
    assert facts["energy_ratio"] == pytest.approx(1, abs=0.15)
    assert f"its energy is {facts['energy_ratio']:.2f} of" in facts["notes"]
    assert facts["notes"] and spopinf("show m.safetensors --json").facts["notes"] == facts["notes"]


@pytest.mark.filterwarnings("ignore::torch_spopinf.SPOpInfWarning")
def test_standard_errors_and_screening(spopinf, lorenz):
    facts = spopinf(f"{FIT} x.npy --dt 0.01 --stderr --json").facts
    np.testing.assert_allclose(facts["stderr"]["linear"], sp.SPOpInfLayer(3).fit(lorenz, 0.01).stderr.linear)

    quadratic = np.zeros((2, 2, 2))
    quadratic[0, 0, 1], quadratic[1, 0, 1] = -1, 1
    predation = sp.SPOpInfLayer.from_operators(quadratic, np.diag([1, -1]), sigma=[0.01, 0.01], constraint=None)
    np.save("prey.npy", predation.simulate([2.0, 1.0], 4000, 0.01, method="euler", seed=0))
    assert sorted(spopinf(f"{FIT} prey.npy --dt 0.01 --screen --json").facts["violated"]) == [[0, 0, 1], [0, 1, 1]]


def test_several_files_and_missing_values(spopinf, lorenz):
    holed = lorenz[:500].copy()
    holed[100, 0], holed[200:203, 2] = -999, 1e36
    np.savetxt("holed.txt", holed)
    run = spopinf(f"{FIT} x.npy holed.txt --dt 0.01 --missing -999")
    assert f"{len(lorenz) - 1 + 499 - 6:,} transitions of 3 states in 2 trajectories" in run.out
    assert "Skipped 6 transitions" in run.out


@pytest.mark.slow
def test_one_state_with_calendar_months_and_many_short_series(spopinf, lorenz):
    months = np.datetime64("1990-01") + np.arange(300)
    Path("index.csv").write_text("".join(f"{month},{x}\n" for month, x in zip(months, lorenz[::5, 0], strict=False)))
    assert spopinf(f"{FIT} index.csv --report r.svg --json").facts["dt"] == pytest.approx(30.44, abs=0.6)
    np.save("short.npy", lorenz[:400].reshape(100, 4, 3).swapaxes(0, 1))
    assert spopinf(f"{FIT} short.npy --dt 0.01 --report r.pdf --json").facts["transitions"] == 300


def test_fields_go_through_a_basis_and_come_back(spopinf, lorenz):
    fields = 5 + np.tensordot(lorenz, np.random.default_rng(0).normal(size=(3, 6, 7)), 1)
    np.save("fields.npy", fields)
    spopinf(f"{FIT} fields.npy --dt 0.01 --rank 0.99999")
    spopinf("simulate m.safetensors --steps 5 --members 2 --out f.npy")
    spopinf("simulate m.safetensors --steps 5 --members 2 --out a.npy --no-fields")
    np.testing.assert_allclose(np.load("f.npy")[0, 1], fields[-1])
    np.testing.assert_allclose(sp.load("m.safetensors").basis.decode(np.load("a.npy")), np.load("f.npy"))


@pytest.mark.parametrize(
    ("line", "error"),
    [
        ("absent.csv --dt 1", "no such file"),
        ("x.csv", "--time-column t"),
        ("x.npy --dt 0", "positive"),
        ("x.npy --dt 1 --time-column 0", "not allowed"),
        ("x.npy --dt 1 --transpose", "--rank"),
        ("x.csv --dt 1 --columns w", "t, x, y, z"),
        ("x.csv --time-column x", "backwards"),
        ("x.csv x.npy --dt 1", "--columns"),
        ("x.npy --dt 1 --auto --sparse", "--sparse"),
        ("x.npy --dt 1 --closure memory --sparse", "Leave out --sparse or --closure"),
        ("x.npy --dt 1 --exclude 0,1,3", "0-based"),
        ("x.npy --dt 1 --rank 4", "at most 3"),
        ("absent.csv --dt 1 --report nowhere/r.png", "Cannot write"),
        ("x.npy --dt 1 --report r.doc", ".png"),
        ("x.npy --dt 1 --out x.npy", "overwrite"),
    ],
)
def test_a_mistake_is_one_line_and_leaves_the_output_whole(spopinf, line, error):
    Path("m.safetensors").write_text("precious")
    spopinf(f"{FIT} {line}", error=error)
    assert Path("m.safetensors").read_text() == "precious"


def test_an_interruption_leaves_both_outputs_whole(spopinf, monkeypatch):
    def interrupt(_, path, __):
        path.write_text("half")
        raise KeyboardInterrupt

    monkeypatch.setattr(report, "save_report", interrupt)
    for name in ("m.safetensors", "r.png"):
        Path(name).write_text("precious")
    before = {path: path.read_bytes() for path in Path().iterdir()}
    spopinf(f"{FIT} x.npy --dt 0.01 --report r.png", error="interrupted")
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


def test_time_among_the_states_is_pointed_out(spopinf):
    assert "--time-column" in spopinf(f"{FIT} x.csv --dt 0.01").err


def test_names_stay_plain_text(spopinf, lorenz):
    np.savetxt("odd.csv", lorenz, delimiter=",", header=r"$\frac{$,=1+1,温度", comments="", encoding="utf-8")
    spopinf(f"{FIT} odd.csv --dt 0.01 --report r.png")
    spopinf("simulate m.safetensors --steps 1 --out paths.csv")
    assert Path("paths.csv").read_text("utf-8").splitlines()[0] == r"time,$\frac{$,'=1+1,温度"


def relaxation(rate, sigma):
    layer = sp.SPOpInfLayer.from_operators(np.zeros((2, 2, 2)), -rate * np.eye(2), sigma=[sigma, sigma])
    layer.dt = 0.1
    return layer


def test_the_energy_ratio_leaves_out_the_transient():
    states = relaxation(1, 1).simulate([0.0, 0.0], 20_000, 0.1, substeps=10, seed=0)
    states[:4000] *= 5
    result = comparison.compare(relaxation(2, 1), Trajectories([states], 0.1), seed=0)
    assert result.energy_ratio == pytest.approx(0.5, abs=0.05)  # the variance is sigma² / (2 rate)
    assert "loses energy" in report.draw_report(result).get_suptitle()


@pytest.mark.parametrize("rate", [-0.05, -5])
def test_a_model_that_diverges_is_reported_and_drawn(tmp_path, rate):
    states = relaxation(1, 1).simulate([0.0, 0.0], 500, 0.1, seed=0)
    result = comparison.compare(relaxation(rate, 1), Trajectories([states], 0.1), seed=0)
    report.save_report(result, tmp_path / "r.png", ".png")
    assert ("diverges" if rate == -5 else "gains energy") in result.verdict()


def test_a_small_state_that_is_far_off_is_named_and_drawn():
    def model(sigma):
        layer = sp.SPOpInfLayer.from_operators(np.zeros((7, 7, 7)), -np.eye(7), sigma=[1] * 6 + [sigma])
        layer.dt = 0.5
        return layer

    states = model(0.001).simulate([0.0] * 7, 1000, 0.5, substeps=10, seed=0)
    result = comparison.compare(model(0.05), Trajectories([states], 0.5, time_unit="ms"), seed=0)
    assert result.faithful and result.astray == [6] and "spread of a6" in result.caveat()
    axes = report.draw_report(result).axes
    assert any(ax.get_title().startswith("a6") for ax in axes)
    assert [ax.get_xlabel() for ax in axes if "in-sample" in ax.get_title()] == ["lead (ms)"]


def test_an_uneven_record_with_a_constant_state_is_drawn(spopinf, lorenz):
    rows = np.sort(np.random.default_rng(0).choice(60, 20, replace=False))
    np.savetxt("uneven.txt", np.column_stack([0.01 * rows, lorenz[rows, 0], np.ones(20)]))
    spopinf(f"{FIT} uneven.txt --time-column 0 --report r.png")


def test_a_closure_is_passed_to_autofit(spopinf, lorenz, monkeypatch):
    def autofit(record, closure, **_):
        assert closure == "memory"
        return sp.MemoryModel(sp.SPOpInfLayer(1), 0).fit(record)

    monkeypatch.setattr("torch_spopinf.cli.fit.autofit", autofit)
    months = np.datetime64("1990-01") + np.arange(300)
    rows = "".join(f"{month},{x}\n" for month, x in zip(months, lorenz[::5, 0], strict=False))
    Path("index.csv").write_text(f"date,x\n{rows}")
    facts = spopinf(f"{FIT} index.csv --closure memory --json").facts
    assert (facts["lags"], sp.load("m.safetensors").names) == ([], ["x"])
    assert facts["boundedness"]["reason"]


ENSO = "Nino34,WWV,NPMM,SPMM,IOB,IOD,SIOD,TNA,ATL3,SASD"


@pytest.mark.parametrize(
    ("source", "dim", "skipped"),
    [
        ("vonkarman/vonKarman_a.dat --time-column 0 --columns 1,2,9", 3, 0),
        (f"enso_xro/XRO_indices_oras5.nc --variables {ENSO} --standardize", 10, 0),
        ("mjo_rmm/rmm.74toRealtime.txt --columns 3,4 --dt 1", 2, 291),
        ("mjo_rmm/rmm_with_header_2016.txt --columns RMM1,RMM2 --time-column year,month,day", 2, 291),
        ("kuramoto/kuramoto_sivishinky.mat --variables uu --transpose --rank 8", 8, 0),
    ],
)
def test_every_public_file_gives_a_model_and_a_report(spopinf, public_data, source, dim, skipped):
    facts = spopinf(f"{FIT} {public_data}/{source} --report r.png --json").facts
    assert (facts["dim"], facts["skipped"]) == (dim, skipped)
    assert Path("r.png").read_bytes().startswith(b"\x89PNG")
    assert spopinf("simulate m.safetensors --steps 50 --out paths.npy --json").facts["diverged"] == 0
    if "vonkarman" in source:
        assert 0.4 < facts["energy_ratio"] < 0.6


def test_the_verdict_tells_of_a_drift_and_of_bursts(spopinf):
    noise = np.random.default_rng(0).normal(size=(600, 1))
    np.save("trend.npy", 0.05 * np.arange(600)[:, None] + noise)
    np.save("bursts.npy", np.exp(1.5 * noise))
    trend, bursts, plain = (spopinf(f"fit {n}.npy --dt 0.01 --out m.safetensors").out for n in ("trend", "bursts", "x"))
    assert "no climate to compare" in trend and "Energy ratio" not in trend
    assert "fit its logarithm" in bursts and "logarithm" not in plain and "climate" not in plain

"""The command with inputs and a season, against the same calls in Python."""

from pathlib import Path

import numpy as np
import pytest
import scipy.io

import torch_spopinf as sp
from tests import driven
from tests import reference as ref

pytestmark = ref.QUIET

MONTHS = np.arange("1990-03", "2016-01", dtype="datetime64[M]").astype("datetime64[D]")
DAYS = MONTHS.astype(float)
FIT = "fit all.csv --time-column date --inputs heat,wind --out m"


def write(name, header, *columns):
    rows = (",".join(str(cell) for cell in row).replace("nan", "") for row in zip(*columns, strict=True))
    Path(name).write_text("\n".join([header, *rows, ""]), encoding="utf-8")


@pytest.fixture
def record(spopinf):
    x, u = driven.record(len(MONTHS) - 1, dt=0.1)
    write("all.csv", "date,a,heat,b,c,wind", MONTHS, x[:, 0], u[:, 0], x[:, 1], x[:, 2], u[:, 1])
    write("past.csv", "date,wind,heat,a,b,c", MONTHS[100:200], *u[100:200, ::-1].T, *x[100:200].T)
    write("plan.csv", "date,wind,heat", MONTHS[190:], *u[190:, ::-1].T)
    return x, u


def test_a_fit_takes_inputs_from_its_file_and_follows_the_calendar(spopinf, record):
    (x, u), layer = record, sp.SPOpInfLayer(3, inputs=2, bilinear=True, period=365.2425, harmonics=1)
    out = spopinf(f"{FIT} --bilinear --period year --harmonics 1 --stderr --report r.png").out
    layer.fit(x, t=MONTHS, u=u)
    model = sp.load("m")
    assert ref.distance(model(x, u, DAYS), layer(x, u, DAYS)) < 1e-8
    assert (model.names, model.input_names) == (["a", "b", "c"], ["heat", "wind"]) and "heat a" in out
    assert spopinf("show m --json").facts["period"] == 365.2425


@pytest.mark.parametrize("clock", ["--time-column date --period year", "--dt 1 --period 12"])
def test_a_forecast_from_another_file_keeps_the_phase_and_takes_future_inputs(spopinf, record, clock):
    x, u = record
    spopinf(f"fit all.csv --inputs heat,wind --out m {clock} --harmonics 1 --shrinkage 100")
    model, unit = sp.load("m"), 1.0 if "year" in clock else 12 / 365.2425
    spopinf("forecast m past.csv --steps 5 --members 2 --future-inputs plan.csv --out f.npy")
    expected = model.forecast(x[199:200], 5, 2, dt=unit * 365.2425 / 12, u=u[199:205], t0=unit * DAYS[199], seed=0)
    assert ref.distance(np.load("f.npy"), expected) < 1e-9
    assert abs(model.initial_time / unit - DAYS[-1]) < 4

    blank = np.concatenate([x[:200], np.full((5, 3), np.nan)])
    write("both.csv", "date,a,b,c,heat,wind", MONTHS[:205], *blank.T, *u[:205].T)
    assert "missing" not in spopinf("forecast m both.csv --steps 5 --members 2 --out g.npy").err
    assert ref.distance(np.load("g.npy"), expected) < 1e-9

    facts = spopinf("verify m all.csv --leads 2 --starts 20 --json").facts
    scores = sp.verify(model, x, leads=[2], starts=20, t=unit * DAYS, u=u)
    assert ref.distance(facts["rmse"], scores.rmse) < 1e-6


def test_inputs_may_be_variables_and_a_run_may_hold_them(spopinf, record):
    x, u = record
    scipy.io.savemat("all.mat", {"x": x, "u": u})
    spopinf("fit all.mat --variables x --inputs u --dt 0.1 --out m")
    spopinf("simulate m --steps 4 --substeps 2 --input-values 0.5,1 --out s.npy")
    assert ref.distance(np.load("s.npy"), sp.load("m").simulate(x[-1], 4, 0.1, 2, seed=0, u=[0.5, 1])) < 1e-12
    spopinf("verify m all.mat --variables x --inputs u --leads 1 --starts 5")


def test_mistakes_are_named(spopinf, record):
    spopinf("fit x.csv --time-column t --bilinear --out m", error="--inputs")
    spopinf("fit x.csv --time-column t --period year --out m", error="no dates")
    spopinf("fit x.csv --time-column t --inputs w --out m", error="no column 'w'")
    spopinf(f"{FIT} --columns a,heat", error="both a state and an input")
    spopinf(FIT)
    forecast = "forecast m past.csv --out f.npy"
    spopinf(f"{forecast} --steps 5", error="--future-inputs")
    spopinf(f"{forecast} --steps 500 --future-inputs plan.csv", error="110 rows")
    spopinf(f"{forecast} --steps 5 --input-values 1", error="2 inputs")
    write("plan.csv", "heat,wind", [1, 1, 1], [1, np.nan, 1])
    spopinf(f"{forecast} --steps 3 --future-inputs plan.csv", error="wind is missing at line 3")


def test_a_family_is_verified_from_its_files_and_forecast_from_a_bare_field(spopinf, tmp_path):
    random = np.random.default_rng(0)
    shapes = random.normal(size=(2, 3, 4))

    def solve(rate, rows):
        amplitudes = np.exp(-rate * 0.1 * np.arange(rows)[:, None] * [1, 2]) * random.normal(size=2)
        return np.tensordot(amplitudes, shapes, 1)

    (tmp_path / "runs").mkdir()
    for n, rate in enumerate([0.5, 1.0, 1.5] * 3):
        np.savez(f"runs/run{n}.npz", T=solve(rate, 20 + n), D=np.full(20 + n, rate))
    spopinf("fit runs --dt 0.1 --rank 2 --variables T --inputs D --bilinear --scheme midpoint --out m.st")
    assert spopinf("verify m.st runs --training runs --variables T --fields --first-rows --json").facts["starts"] == 9
    assert spopinf("verify m.st runs/run0.npz runs/run1.npz --variables T --first-rows --json").facts["starts"] == 2
    np.save("start.npy", (truth := solve(0.8, 11))[:1])
    spopinf("forecast m.st start.npy --steps 10 --input-values 0.8 --members 1 --no-noise --out f.npy")
    np.testing.assert_allclose(np.load("f.npy")[:, 0], truth, atol=0.02 * np.abs(truth).max())


@pytest.mark.parametrize(
    ("field", "stored", "flags"),
    [
        ((12,), (12,), "--rank 3"),
        ((12,), (1, 12), "--rank 3"),
        ((3, 4), (3, 4), "--rank 2"),
        ((12,), (12,), "--lattice 12"),
        ((3, 4), (3, 4), "--lattice 3x4"),
        ((3,), (3,), ""),
    ],
)
def test_a_file_of_one_snapshot_starts_the_same_forecast_as_the_whole_record(spopinf, field, stored, flags):
    record = np.random.default_rng(0).normal(size=(200, *field))
    np.save("record.npy", record)
    np.save("start.npy", record[-1].reshape(stored))
    spopinf(f"fit record.npy --dt 0.1 {flags} --out m.st")
    for source in ("record", "start"):
        spopinf(f"forecast m.st {source}.npy --steps 2 --members 1 --no-noise --out from_{source}.npy")
    np.testing.assert_allclose(np.load("from_start.npy"), np.load("from_record.npy"))

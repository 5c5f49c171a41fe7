"""The commands that read a data file for a saved model."""

from pathlib import Path

import numpy as np
import pytest

import torch_spopinf as sp

FORECAST = "forecast m.safetensors --steps 3 --members 2"


def save_decay(dt, names=("u", "v"), rate=1.0, sigma=0.1):
    layer = sp.SPOpInfLayer.from_operators(np.zeros((2, 2, 2)), -rate / dt * np.eye(2), sigma=sigma / dt**0.5)
    layer.dt, layer.names = dt, list(names)
    layer.save("m.safetensors")
    return layer


def write_table(stamps, header="date,u,v"):
    Path("d.csv").write_text(f"{header}\n" + "".join(f"{stamp},{n % 3}.5,1.5\n" for n, stamp in enumerate(stamps)))


def written_times():
    return [line.split(",")[0] for line in Path("f.csv").read_text().splitlines()[1::2]]


@pytest.fixture(params=["layer", "hybrid", "memory"])
def model(request, spopinf, lorenz):
    layer = sp.SPOpInfLayer(3)
    layer.fit(lorenz, 0.01, scheme="midpoint")
    layer.names = ["z", "x", "y"]
    model = {
        "layer": lambda: layer,
        "hybrid": lambda: sp.HybridSDE(layer, sp.MLPClosure(3, 4)),
        "memory": lambda: sp.MemoryModel(layer, 2).fit(lorenz, 0.01),
    }[request.param]()
    model.save("m.safetensors")
    return model


def test_every_model_runs_from_the_command_as_in_the_library(spopinf, lorenz, model):
    assert spopinf("show m.safetensors --json").facts["kind"] == type(model).__name__
    assert spopinf("simulate m.safetensors --steps 2 --out p.npy --json").facts["shape"] == [3, 3]

    spopinf(f"{FORECAST} x.csv --out f.npz")  # finds the columns by name, and the time
    np.testing.assert_allclose(np.load("f.npz")["states"], model.forecast(lorenz[:, [2, 0, 1]], 3, 2, seed=0))
    np.testing.assert_allclose(np.load("f.npz")["time"], 0.01 * (len(lorenz) - 1 + np.arange(4)))

    np.save("later.npy", lorenz[500:900])
    facts = spopinf("verify m.safetensors later.npy --training x.npy --leads 1,3 --starts 20 --seed 2 --json").facts
    scores = sp.verify(model, lorenz[500:900], leads=[1, 3], starts=20, training=lorenz, seed=2)
    np.testing.assert_allclose(facts["energy_score"], scores.energy_score)
    np.testing.assert_allclose(facts["baselines"]["var"]["rmse"], scores.baselines["var"].rmse)
    assert facts["trained"] and not facts["in_sample"]


@pytest.mark.parametrize(
    ("stamps", "dt", "expected"),
    [
        (["2023-10", "2023-11", "2023-12"], 30.44, ["2023-12-01", "2024-01-01", "2024-02-01", "2024-03-01"]),
        (["2023-09-30", "2023-10-31", "2023-11-30"], 30.44, ["2023-11-30", "2023-12-31", "2024-01-31", "2024-02-29"]),
        (["2023-01-15", "2023-04-15", "2023-07-15"], 91.3, ["2023-07-15", "2023-10-15", "2024-01-15", "2024-04-15"]),
        (["2024-02-26", "2024-02-27"], 1, ["2024-02-27", "2024-02-28", "2024-02-29", "2024-03-01"]),
        (["2024-01-01 01:00", "2024-01-01 02:00"], 1 / 24, [f"2024-01-01T0{hour}:00:00" for hour in range(2, 6)]),
        (["2024-01-01"], 2, ["2024-01-01", "2024-01-03", "2024-01-05", "2024-01-07"]),
    ],
)
def test_dates_go_on(spopinf, stamps, dt, expected):
    save_decay(dt)
    write_table(stamps)
    assert not spopinf(f"{FORECAST} d.csv --out f.csv").err
    assert written_times() == expected


def test_a_model_that_counts_months_takes_one_step_a_row(spopinf):
    save_decay(1)
    write_table(["2023,10", "2023,11", "2023,12"], "year,month,u,v")
    run = spopinf(f"{FORECAST} d.csv --out f.mat --json")
    assert (run.facts["dt"], run.facts["dates"][-1]) == (1, "2024-03-01") and "--dt" in run.err
    assert not spopinf(f"{FORECAST} d.csv --dt 1 --out f.csv").err


def test_a_memory_starts_before_a_broken_end_and_keeps_its_step(spopinf, lorenz):
    memory = sp.MemoryModel(sp.SPOpInfLayer(3), 2).fit(lorenz, 0.01)
    memory.names = ["a", "b", "c"]
    memory.save("m.safetensors")
    table = np.column_stack([0.01 * np.arange(50), lorenz[:50]])
    table[49, 1] = np.nan
    np.savetxt("holed.txt", np.delete(table, 46, axis=0), header="t a b c", comments="")
    run = spopinf(f"{FORECAST} holed.txt --out f.npy --json")
    assert run.facts["time"][0] == pytest.approx(0.45) and "3 rows before the end" in run.err
    np.savetxt("short.txt", lorenz[:2])
    spopinf(f"{FORECAST} short.txt --out f.npy", error="needs 3 complete snapshots")
    np.savetxt("coarse.txt", table[::2])
    spopinf(f"{FORECAST} coarse.txt --out f.npy", error="--dt 0.01")
    spopinf("simulate m.safetensors --steps 2 --substeps 2 --out p.npy", error="--substeps")


def test_fields_are_continued_and_scored(spopinf, lorenz):
    fields = 5 + np.tensordot(lorenz[:400], np.random.default_rng(0).normal(size=(3, 6, 7)), 1)
    np.save("fields.npy", fields)
    basis, layer = sp.POD.fit(fields, 3), sp.SPOpInfLayer(3)
    layer.fit(basis.encode(fields), 0.01, scheme="midpoint")
    layer.basis = basis
    layer.save("m.safetensors")
    spopinf(f"{FORECAST} fields.npy --out f.npy")
    np.testing.assert_allclose(np.load("f.npy")[0, 1], fields[-1])
    assert "in-sample" in spopinf("verify m.safetensors fields.npy --starts 10 --report v.png").out
    assert Path("v.png").stat().st_size


def test_a_forecast_that_diverges_is_drawn(spopinf):
    save_decay(1, rate=-50)
    write_table(np.datetime64("2024-01-01") + np.arange(30))
    run = spopinf("forecast m.safetensors d.csv --steps 20 --members 3 --out f.csv --report f.png --json")
    assert run.facts["diverged"] == 3 and Path("f.png").stat().st_size


@pytest.mark.parametrize(
    ("line", "error"),
    [
        (f"{FORECAST} x.csv --out f.csv", "no column u, v"),
        (f"{FORECAST} x.npy --out f.csv", "--columns"),
        (f"{FORECAST} x.csv --out x.csv", "overwrite"),
        (f"{FORECAST} d.csv --out f.csv --report f.doc", ".png"),
        (f"{FORECAST} d.csv --out f.csv --fields", "--rank"),
        ("verify m.safetensors d.csv", "uneven"),
        ("verify m.safetensors d.csv --leads 0,1", "above zero"),
        ("verify m.safetensors x.npy --columns 0,1 --leads 9999", "--leads"),
    ],
)
def test_a_mistake_is_one_line(spopinf, line, error):
    save_decay(1)
    write_table(np.datetime64("2024-01-01") + np.array([0, 2, 5, 6, 10, 13]))
    spopinf(line, error=error)
    assert not Path("f.csv").exists()


def test_a_model_with_a_part_of_the_users_own_is_left_to_python(spopinf):
    sp.HybridSDE(save_decay(1), lambda states: 0 * states).save("m.safetensors")
    spopinf("simulate m.safetensors --steps 2 --out path.npy", error="in Python")


def test_the_time_is_found_beside_chosen_columns(spopinf):
    save_decay(0.5)
    write_table([10, 10.5, 11, 11.5, 12], header="t,u,v")
    spopinf(f"{FORECAST} d.csv --columns u,v --out f.csv")
    assert [float(stamp) for stamp in written_times()][-1] == 13.5


def test_a_value_that_recurs_is_no_sign_of_the_training_record(spopinf):
    counts = np.random.default_rng(0).poisson(3.0, (400, 1)).astype(float)
    counts[299], counts[-1] = 3, 4
    np.save("early.npy", counts[:300])
    np.save("late.npy", counts[300:])
    spopinf("fit early.npy --dt 1 --out m.safetensors")
    found = [spopinf(f"verify m.safetensors {name}.npy --json").facts["in_sample"] for name in ("early", "late")]
    assert found == [True, False]


def test_a_short_file_can_take_its_history_from_the_training_record(spopinf, lorenz):
    sp.MemoryModel(sp.SPOpInfLayer(3), [1, 40]).fit(lorenz[:1000], 0.01).save("m.safetensors")
    for name, part in {"early": lorenz[:1000], "late": lorenz[1000:1030], "both": lorenz[959:1030]}.items():
        np.save(f"{name}.npy", part)
    spopinf("verify m.safetensors late.npy --training early.npy", error="Begin it with the end of the training record")
    assert not spopinf("verify m.safetensors both.npy --training early.npy --json").facts["in_sample"]

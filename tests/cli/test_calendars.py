"""Records by quarters, weekdays and local days or in one file a step, and names that a format does not allow."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import torch_spopinf as sp
from torch_spopinf.data.checks import as_record
from torch_spopinf.data.regular import MONTH, at_one_step

FIT = "fit --out m.safetensors --json"
FORECAST = "forecast m.safetensors --steps 2 --members 2 --out f.csv --json"
X = np.random.default_rng(0).normal(size=(60, 2))


def write(dates, name="d.csv"):
    pd.DataFrame(X, pd.Index(dates, name="date"), ["a", "b"]).to_csv(name)


def test_quarters_and_decimal_years_are_even_but_other_steps_are_not():
    def step(times):
        record = at_one_step(as_record(X, t=times), "A memory")
        return record.count(), record.dt

    months = pd.date_range("2001-01-01", periods=60, freq="MS")
    assert step(pd.date_range("2001-03-31", periods=60, freq="QE")) == (59, pytest.approx(3 * MONTH, rel=1e-3))
    assert step(np.round(months.year + (months.day_of_year + 14) / 365, 3).to_numpy()) == (59, pytest.approx(1 / 12))
    with pytest.raises(sp.DataError, match="evenly"):
        step(np.cumsum(np.tile([85.0, 97.0], 30)))


def test_weekdays_are_steps_unless_the_fit_counted_the_weekends(spopinf):
    write(pd.bdate_range("2024-01-01", periods=60))
    assert "--dt" not in spopinf(f"{FIT} d.csv --dt 1").err
    for flag in ("", "--dt 1"):
        assert spopinf(f"{FORECAST} d.csv {flag}").facts["dates"] == ["2024-03-22", "2024-03-25", "2024-03-26"]
    assert spopinf("verify m.safetensors d.csv --dt 1 --leads 5 --members 2 --json").facts["starts"] > 40
    spopinf(f"{FIT} d.csv")
    assert spopinf(f"{FORECAST} d.csv").facts["dates"][1] == "2024-03-23"


def test_local_days_go_on_at_midnight(spopinf):
    write(pd.date_range("2024-03-01", periods=60, freq="D", tz="Europe/Berlin"))
    assert spopinf(f"{FIT} d.csv").facts["dt"] == 1
    assert spopinf(f"{FORECAST} d.csv").facts["dates"] == ["2024-04-29", "2024-04-30", "2024-05-01"]
    assert spopinf("verify m.safetensors d.csv --leads 1 --members 2 --json").facts["dt"] == 1


def test_the_end_of_summer_time_is_named(spopinf):
    write(pd.date_range("2024-10-26", periods=60, freq="h", tz="Europe/Berlin").tz_localize(None))
    spopinf(f"{FIT} d.csv", error="summer time")


def test_the_newest_row_may_come_first(spopinf):
    write(pd.date_range("2024-01-01", periods=60))
    pd.read_csv("d.csv", dtype=str)[::-1].to_csv("r.csv", index=False)
    assert spopinf(f"{FIT} r.csv --dt 1").facts["linear"] == spopinf(f"{FIT} d.csv").facts["linear"]


def test_a_column_with_one_value_is_named(spopinf):
    pd.DataFrame({"u": X[:, 0], "Ts": [2] + [None] * 59}).to_csv("d.csv", index=False)
    spopinf(f"{FIT} d.csv --dt 2", error="in a row: Ts.")


def test_a_folder_of_steps_is_fitted_and_continued(spopinf):
    Path("steps").mkdir()
    fields = X[:12] @ X[20:29].T
    for n, u in enumerate(fields):
        pd.DataFrame({"x": np.arange(9) % 3, "y": np.arange(9) // 3, "u": u}).to_csv(f"steps/s{n}.csv", index=False)
    for source in ("steps", " ".join(sorted(map(str, Path("steps").iterdir())))):
        assert spopinf(f"{FIT} {source} --dt 1 --rank 2").facts["transitions"] == 11
    spopinf("forecast m.safetensors steps --steps 1 --members 1 --out f.npy")
    np.testing.assert_allclose(np.load("f.npy")[0, 0], fields[-1])


def test_runs_that_share_a_rising_column_stay_trajectories(spopinf):
    for n in range(2):
        pd.DataFrame({"x": np.arange(60), "u": X[:, n]}).to_csv(f"run{n}.csv", index=False)
    run = spopinf(f"{FIT} run0.csv run1.csv --dt 1 --columns u")
    assert run.facts["trajectories"] == 2 and "--layout snapshots" in run.err


@pytest.mark.parametrize("out", ["p.csv", "p.nc"])
def test_awkward_names_come_back_from_the_output(spopinf, out):
    layer = sp.systems.lorenz84().model
    layer.names = ["time", "θ/φ", "=1+1"]
    layer.save("m.safetensors")
    spopinf(f"simulate m.safetensors --steps 2 --dt 0.01 --start 1,2,3 --out {out}")
    series = sp.read_series(out, ["time_", "θ/φ", "=1+1"], time_column="time")
    assert series.states[0].tolist() == [1, 2, 3] and series.times.tolist() == pytest.approx([0, 0.01, 0.02])
    assert out == "p.csv" or xr.load_dataset(out)["θ_φ"].long_name == "θ/φ"

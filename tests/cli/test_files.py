"""Awkward files, from the command line to the right model."""

from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import torch_spopinf as sp

FIT = "fit --out m.safetensors --json"
RNG = np.random.default_rng(0)


def test_an_ensemble_that_the_command_wrote_can_be_fitted_and_verified(spopinf):
    spopinf(f"{FIT} x.npy --dt 0.01")
    spopinf("simulate m.safetensors --steps 200 --members 3 --out paths.csv")
    assert spopinf("verify m.safetensors paths.csv --leads 1 --starts 5 --json").facts["dt"] == pytest.approx(0.01)
    Path("runs.csv").write_text(Path("paths.csv").read_text().replace("member", "run"))
    spopinf(f"{FIT} runs.csv --time-column time", error="--member-column")
    for source in ("paths.csv", "runs.csv --time-column time --member-column run"):
        facts = spopinf(f"{FIT} {source}").facts
        assert (facts["trajectories"], facts["transitions"], facts["names"]) == (3, 600, ["a0", "a1", "a2"])


def test_a_year_and_a_month_among_the_columns_are_pointed_out(spopinf):
    Path("index.txt").write_text("YR MON ANOM\n" + "".join(f"{1982 + n // 12} {n % 12 + 1} 0.{n}\n" for n in range(30)))
    spopinf(f"{FIT} index.txt", error="--time-column YR,MON.")


@pytest.fixture
def ocean(spopinf, lorenz):
    """Two variables in a year of 360 days, with land, and one cell that is under ice for half of each year."""
    values = np.tensordot(lorenz[:1200:10], RNG.normal(size=(3, 2, 4, 5)), 1)
    values[:, :, 0, 0] = values[np.arange(120) % 12 < 6, 0, 3, 4] = np.nan
    time = ("time", 30.0 * np.arange(120), {"units": "days since 2000-01-01", "calendar": "360_day"})
    axes = {"time": time, "lat": ("lat", [0, 20, 40, 60.0], {"units": "degrees_north"}), "lon": np.arange(5.0)}
    variables = {"sst": (list(axes), values[:, 0], {"units": "K"}), "ssh": (list(axes), values[:, 1])}
    xr.Dataset(variables, axes).to_netcdf("ocean.nc")
    return xr.load_dataset("ocean.nc")


def test_a_cell_that_is_often_missing_is_named_and_left_out(spopinf, ocean):
    run = spopinf(f"{FIT} ocean.nc --variables sst --rank 3")
    assert run.facts["transitions"] == 119 and "sst at (lat 60, lon 4)" in run.err


@pytest.mark.parametrize("command", ["simulate m.safetensors", "forecast m.safetensors ocean.nc --variables sst,ssh"])
def test_fields_are_written_on_the_grid_and_the_calendar_of_their_source(spopinf, ocean, command):
    spopinf(f"{FIT} ocean.nc --variables sst,ssh --rank 3 --area-weights")
    basis = sp.load("m.safetensors").basis
    weights = (basis.dual_modes / basis.modes)[0, 1, :, 1].numpy()
    np.testing.assert_allclose(weights / weights[0], np.cos(np.radians(ocean.lat)))

    spopinf(f"{command} --steps 2 --members 2 --out out.nc")
    written = xr.load_dataset("out.nc")
    assert (written.sst.dims, written.sst.units) == (("time", "member", "lat", "lon"), "K")
    assert [str(date)[:10] for date in written.time.values] == ["2009-12-01", "2010-01-01", "2010-02-01"]
    xr.testing.assert_identical(written.lat, ocean.lat)
    np.testing.assert_allclose(written.ssh[0, 1], ocean.ssh[-1])


def test_states_are_written_as_netcdf_too(spopinf, lorenz):
    spopinf(f"{FIT} x.csv --time-column t")
    spopinf("simulate m.safetensors --steps 2 --out out.nc")
    series = sp.read_series("out.nc", ["x", "y", "z"])
    assert (series.states[0].tolist(), series.times.tolist()) == (lorenz[-1].tolist(), pytest.approx([0, 0.01, 0.02]))


def test_stacked_variables_in_other_units(spopinf):
    a = RNG.normal(size=(200, 4))
    np.save(
        "two.npy", np.hstack([1e3 * a[:, :2] @ RNG.normal(size=(2, 20)), 1e-2 * a[:, 2:] @ RNG.normal(size=(2, 20))])
    )
    line = f"{FIT} two.npy --dt 1 --rank 0.99"
    assert all("--stacked 2" in spopinf(f"{line} {flag}").err for flag in ("", "--standardize"))
    assert [spopinf(f"{line} --stacked {sizes}").facts["dim"] for sizes in ("2", "20,20")] == [4, 4]
    spopinf(f"{line} --stacked 3", error="40 values")


def test_a_start_up_spike_is_named_with_the_flag_that_drops_it(spopinf, lorenz):
    table = np.column_stack([0.01 * np.arange(len(lorenz)), lorenz])
    table[:2, 1] = 1400, -90
    np.savetxt("spike.csv", table, delimiter=",", header="t,x,y,z", comments="")
    first_warning = spopinf(f"{FIT} spike.csv --time-column t").facts["warnings"][0]
    assert "line 3" in first_warning and "--discard 2" in first_warning
    dropped, clean = (spopinf(f"{FIT} {name} --time-column t --discard 2") for name in ("spike.csv", "x.csv"))
    assert dropped.facts["linear"] == clean.facts["linear"] and "--discard" not in dropped.err


def test_data_that_only_grow_are_said_to(spopinf):
    np.savetxt("growth.txt", np.exp(0.005 * np.arange(400)), fmt="%.10g")
    spopinf(f"{FIT} growth.txt --dt 0.0005 --bounded", error="The data grow")


def test_too_short_a_record_is_refused_before_the_fit(spopinf, monkeypatch):
    monkeypatch.delattr(sp.SPOpInfLayer, "fit")
    np.save("short.npy", RNG.normal(size=(420, 40)))
    spopinf(f"{FIT} short.npy --dt 1 --scheme midpoint", error="419 transitions are too few for 861 terms")

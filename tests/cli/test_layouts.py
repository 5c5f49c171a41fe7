"""One field in many layouts: Python and the command give the same results, or refuse."""

import numpy as np
import pandas as pd
import pytest
import torch
import xarray as xr

import torch_spopinf as sp
from torch_spopinf.errors import quietly
from torch_spopinf.training import ClosureModule, TrajectoryDataModule

LATTICE = sp.Lattice((4, 5), channels=2)
STEP, ROWS = 0.5, 60


def dataset(seed, offset=0.0):
    """Return two channels that move along different axes, so that no mix-up can go unnoticed."""
    random, rows = np.random.default_rng(seed), [np.zeros((2, 4, 5))]
    for _ in range(ROWS - 1):
        h, q = rows[-1]
        means = [0.6 * h + 0.3 * np.roll(h, 1, 1), 0.5 * q + 0.3 * np.roll(q, -1, 0) + 0.1 * h]
        rows.append(np.array(means) + 0.1 * random.normal(size=(2, 4, 5)))
    values, dimensions = np.array(rows) + offset, ("time", "lat", "lon")
    coordinates = {
        "time": ("time", STEP * np.arange(ROWS), {"units": "s"}),
        "lat": ("lat", 10.0 + np.arange(4), {"units": "degrees_north"}),
        "lon": ("lon", 2.0 * np.arange(5), {"units": "degrees_east"}),
    }
    units = {"h": "m", "q": "kg"}
    return xr.Dataset(
        {name: (dimensions, values[:, n], {"units": units[name]}) for n, name in enumerate(units)}, coordinates
    )


def bare(data):
    return np.stack([data.h.values, data.q.values], axis=1)


def fitted(data, dt=None):
    layer = sp.StencilLayer(LATTICE, reach=1, degree=1)
    with quietly():
        layer.fit(data, dt, scheme="euler")
    return layer


def results(model, data):
    with quietly():
        forecast = model.forecast(data, 2, 2, seed=0)
        scores = sp.verify(model, data, STEP, leads=2, members=2, starts=5, seed=0).energy_score
        return forecast, scores, sp.assimilate(model, data, noise=0.1, members=4, seed=0).mean


def shuffled(data, random):
    """Return it with its variables in any order, and each one's axes too."""
    names = random.permutation(["h", "q"])
    return xr.Dataset({str(name): data[name].transpose(*random.permutation(data[name].dims)) for name in names})


@pytest.mark.parametrize("seed", range(4))
def test_every_layout_gives_the_same_results_or_is_refused(spopinf, seed):
    random, data = np.random.default_rng(seed), dataset(seed)
    flat = bare(data).reshape(ROWS, -1)
    expected = results(fitted(flat, STEP), flat)
    model, stacked = fitted(data), data.to_dataarray("channel")
    data.to_netcdf("a.nc")
    layouts = [bare(data), data, stacked.transpose("time", "lat", "lon", "channel"), stacked.isel(channel=[1, 0])]
    layouts += [sp.read_series("a.nc", variables=["q", "h"]), *(shuffled(data, random) for _ in range(3))]
    for layout in layouts:
        torch.testing.assert_close(results(model, layout), expected)
    for reversed_axis in ("lat", "lon"):
        with pytest.raises(sp.DataError, match="Reverse it"):
            model.forecast(data.isel({reversed_axis: slice(None, None, -1)}), 1)

    # An offset changes only the constant.
    offset = 10.0 ** random.integers(0, 6)
    moved = dataset(seed, offset)
    torch.testing.assert_close(results(fitted(moved), moved)[0] - offset, expected[0], atol=1e-6, rtol=0)

    np.save("a.npy", np.moveaxis(bare(data), 1, -1))
    fit = "fit --lattice 4x5 --reach 1 --scheme euler --out m.st"
    in_python = sp.StencilLayer(LATTICE, reach=1)
    with quietly():
        in_python.fit(flat, STEP, scheme="euler")
    for source in (f"a.npy --dt {STEP} --axes time,lat,lon,channel", "a.nc --variables h,q"):
        spopinf(f"{fit} {source}")
        torch.testing.assert_close(sp.load("m.st").linear, in_python.linear)
    shuffled(data, random).to_netcdf("b.nc")
    for command in ("forecast m.st {} --steps 2", "assimilate m.st {} --noise 0.1 --members 4"):
        spopinf(f"{command.format('a.nc')} --seed 0 --out a_out.npy")
        spopinf(f"{command.format('b.nc')} --seed 0 --out b_out.npy")
        np.testing.assert_allclose(np.load("a_out.npy"), np.load("b_out.npy"))
    scores = [spopinf(f"verify m.st {name} --leads 2 --starts 5 --seed 0 --json") for name in ("a.nc", "b.nc")]
    assert scores[0].facts["energy_score"] == pytest.approx(scores[1].facts["energy_score"])


@pytest.mark.parametrize("order", [("time", "lat", "lon"), ("time", "lon", "lat")])
def test_the_command_reads_back_what_it_writes_and_so_does_xarray(spopinf, order):
    data = dataset(0).transpose(*order)
    data = data.assign_coords(time=pd.date_range("2020-01-01", periods=ROWS, freq="12h"))
    data.to_netcdf("a.nc")
    sites = "x".join(str(data.sizes[name]) for name in order[1:])
    spopinf(f"fit a.nc --variables h,q --lattice {sites} --reach 1 --scheme euler --out m.st")
    for command in ("simulate m.st --steps 3", "assimilate m.st a.nc --noise 0.1", "forecast m.st a.nc --steps 3"):
        spopinf(f"{command} --seed 0 --out out.nc")
        spopinf(f"{command} --seed 0 --out out.npy")
        written, values = xr.load_dataset("out.nc"), np.load("out.npy")
        assert written.h.dims[-2:] == order[1:] and (written.h.units, written.q.units) == ("m", "kg")
        for axis in ("lat", "lon"):
            xr.testing.assert_identical(written[axis], data[axis])
        assert data.time[-1].values in written.time.values
        np.testing.assert_allclose(np.stack([written.h, written.q], axis=-3), values)
        series = sp.read_series("out.nc", variables=["h", "q"])
        assert sorted(series.states.flatten().tolist()) == pytest.approx(sorted(values.flatten()))
    spopinf("simulate m.st --steps 3 --out run.nc")
    spopinf("forecast m.st run.nc --steps 1 --members 1 --out f.npy")
    np.testing.assert_allclose(np.load("f.npy")[0, 0], bare(xr.load_dataset("run.nc"))[-1])


def test_a_time_without_a_unit_is_written_as_a_plain_number(spopinf):
    fitted(bare(dataset(0)), STEP).save("m.st")
    spopinf("simulate m.st --steps 2 --out run.nc")
    assert xr.load_dataset("run.nc").time.units == "1"
    assert sp.read_series("run.nc", variables=["u", "v"]).times.tolist() == [0, 0.5, 1]


@pytest.mark.parametrize("as_given", [bare, lambda data: data], ids=["array", "dataset"])
def test_training_takes_fields(as_given):
    import lightning

    data = dataset(0)
    layer = fitted(data)
    module = TrajectoryDataModule(as_given(data), STEP, validation=0)
    trainer = lightning.Trainer(logger=False, enable_progress_bar=False, accelerator="cpu")
    with quietly():
        trainer.test(ClosureModule(layer, loss="likelihood"), module, verbose=False)
    torch.testing.assert_close(module.record.runs[0].states[:, 0], torch.tensor(bare(data)).flatten(1))


FITS = {"daily": ("D", None), "daily, counted in tenths": ("D", 0.1), "monthly": ("MS", 1.0), "no dates": (None, 1.0)}


@pytest.mark.parametrize("frequency", ["D", "7D", "MS"])
@pytest.mark.parametrize("fit", FITS)
def test_python_and_the_command_take_the_same_step(spopinf, fit, frequency):
    def frame(frequency):
        index = frequency and pd.date_range("2001-01-01", periods=80, freq=frequency, name="date")
        return pd.DataFrame(np.random.default_rng(0).normal(size=(80, 2)), index, ["a", "b"])

    layer = sp.SPOpInfLayer(2, support=[False, True, True])
    frame(frequency).to_csv("d.csv")
    with quietly():
        layer.fit(frame(FITS[fit][0]), FITS[fit][1])
        in_python = sp.verify(layer, frame(frequency), leads=1, members=2, starts=3).dt
    layer.save("m.st")
    facts = spopinf("verify m.st d.csv --leads 1 --members 2 --starts 3 --json").facts
    assert facts["dt"] == pytest.approx(in_python, rel=0.01)
    if (fit, frequency) == ("daily", "7D"):
        assert in_python == 7


def test_the_runs_of_a_fit_and_a_model_learned_from_observations_are_held_to_the_first_layout():
    data = dataset(0)
    other = data[["q", "h"]].transpose("lon", "time", "lat")
    torch.testing.assert_close(fitted([data, other]).linear, fitted([data, data]).linear)
    with pytest.raises(sp.DataError, match="Reverse it"):
        fitted([data, data.isel(lon=slice(None, None, -1))])
    layer = sp.StencilLayer(LATTICE, reach=1, degree=1)
    with quietly():
        sp.fit_to_observations(layer, [data, other], noise=0.01, rounds=1, members=4, lag=1, scheme="euler", seed=0)
    np.testing.assert_allclose(layer.forecast(other, 0, 1).flatten(), bare(data)[-1].flatten())
    with pytest.warns(sp.SPOpInfWarning, match="h is in cm here"):
        layer.forecast(data.assign(h=data.h.assign_attrs(units="cm")), 1)


def test_the_command_follows_labelled_channels_and_the_coordinates_of_its_input(spopinf):
    stacked = dataset(0).to_dataarray("channel").to_dataset(name="state")
    stacked.to_netcdf("a.nc")
    stacked.isel(channel=[1, 0]).assign_coords(lon=stacked.lon + 100).to_netcdf("b.nc")
    spopinf("fit a.nc --lattice 4x5 --reach 1 --scheme euler --out m.st")
    spopinf("forecast m.st b.nc --steps 1 --members 1 --out f.nc")
    written = xr.load_dataset("f.nc")
    np.testing.assert_allclose(written.h[0, 0], dataset(0).h[-1])
    np.testing.assert_allclose(written.lon, stacked.lon + 100)

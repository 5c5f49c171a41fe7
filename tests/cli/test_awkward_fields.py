"""Fields as solvers and benchmarks write them. Each is fitted rightly, or its fault is named."""

from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
import torch
import xarray as xr

import torch_spopinf as sp
from tests.rings import DT, assert_lorenz96, ring, rings, times

FIT = "fit --out m.st"


def hdf5(name, **arrays):
    with h5py.File(name, "w") as file:
        file.update(arrays)


def netcdf(name, dimensions, values, **coordinates):
    steps = values.shape[dimensions.index("time")]
    xr.Dataset({"u": (dimensions, values)}, {"time": DT * np.arange(steps), **coordinates}).to_netcdf(name)


def diffusion(sites, steps, walls=None):
    """Return u_t = u_xx with noise, on a ring or between two walls."""
    random, rows = np.random.default_rng(0), [np.zeros(sites) if walls is None else np.linspace(*walls, sites)]
    for _ in range(steps):
        u = rows[-1]
        u = u + 0.1 * (np.roll(u, 1) - 2 * u + np.roll(u, -1)) + 0.1 * random.normal(size=sites)
        if walls is not None:
            u[[0, -1]] = walls
        rows.append(u)
    return np.array(rows)


@pytest.mark.parametrize(("before", "after", "words"), [(0, 1, "last site"), (2, 2, "last 4 sites")])
def test_a_repeated_end_and_ghost_cells_are_named_with_a_remedy_that_works(spopinf, before, after, words):
    padded = np.pad(ring(), [(0, 0), (before, after)], mode="wrap")
    np.save("u.npy", padded)
    error = spopinf(f"{FIT} u.npy --dt {DT} --lattice {padded.shape[1]}").err
    assert f"Drop the {words}, which leaves 12" in error
    np.save("u.npy", padded[:, :12])
    assert "Drop" not in spopinf(f"{FIT} u.npy --dt {DT} --lattice 12 --sparse").err
    assert_lorenz96(sp.load("m.st"))


def test_components_on_the_last_axis_become_channels(spopinf):
    three = rings(3)
    hdf5("u.h5", density=three[:, 0], velocity=three[:, 1:].swapaxes(1, 2), t=times(three))
    assert "taken for the channels" in spopinf(f"{FIT} u.h5 --variables density,velocity --lattice 12 --sparse").err
    assert sp.load("m.st").channels == 3
    assert_lorenz96(sp.load("m.st"))
    hdf5("u.h5", u=three[:, 1:].swapaxes(1, 2), t=times(three))
    assert "channels" not in spopinf(f"{FIT} u.h5 --lattice 12 --axes time,x,channel --sparse").err
    assert sp.load("m.st").channels == 2
    assert_lorenz96(sp.load("m.st"))


def test_each_variable_is_read_by_the_names_of_its_own_dimensions(spopinf):
    u, v = rings(5, sites=5, steps=100), rings(5, sites=5, steps=100, seed=1)
    variables = {"u": (("time", "y", "x"), u), "v": (("time", "x", "y"), v.swapaxes(1, 2))}
    xr.Dataset(variables, {"time": times(u)}).to_netcdf("u.nc")
    spopinf(f"{FIT} u.nc --variables u,v --lattice 5x5 --reach 1 --scheme euler")
    plain = sp.StencilLayer(sp.Lattice((5, 5), 2), reach=1)
    plain.fit(np.stack([u, v], axis=1).reshape(100, -1), DT, scheme="euler")
    torch.testing.assert_close(sp.load("m.st").linear, plain.linear)


def test_samples_before_time_are_noticed_and_read_by_their_axes(spopinf):
    hdf5("u.h5", tensor=rings(60, steps=6).swapaxes(0, 1))
    assert "--axes member,time,x" in spopinf(f"{FIT} u.h5 --dt {DT} --rank 4").err
    facts = spopinf(f"{FIT} u.h5 --dt {DT} --lattice 12 --axes member,time,x --sparse --json").facts
    assert (facts["transitions"], facts["trajectories"]) == (300, 60)
    assert_lorenz96(sp.load("m.st"))


@pytest.mark.parametrize("flags", ["", "--member-column member"])
def test_a_dimension_of_members_holds_trajectories(spopinf, flags):
    netcdf("u.nc", ("member", "time", "x"), rings(3, steps=100).swapaxes(0, 1))
    facts = spopinf(f"{FIT} u.nc --lattice 12 --sparse --json {flags}").facts
    assert (facts["transitions"], facts["trajectories"], sp.load("m.st").channels) == (297, 3, 1)
    assert_lorenz96(sp.load("m.st"))


def test_a_time_that_fits_both_axes_is_named(spopinf):
    u = ring(sites=64, steps=64)
    scipy.io.savemat("u.mat", {"u": u.T, "t": times(u)})
    assert "fits both axes" in spopinf(f"{FIT} u.mat --variables u --lattice 64 --reach 1 --scheme euler").err
    spopinf(f"{FIT} u.mat --variables u --lattice 64 --sparse --transpose")
    assert_lorenz96(sp.load("m.st"))


def test_times_in_the_header_are_refused_with_a_way_round_that_works(spopinf):
    u = ring(steps=40)
    header = " ".join(["% X", *(f"u (1) @ t={time:g}" for time in times(u))])
    np.savetxt("u.txt", np.column_stack([np.arange(12), u.T]), header=header, comments="")
    spopinf(f"{FIT} u.txt --dt {DT} --rank 3", error="COMSOL")
    assert spopinf(f"{FIT} u.txt --dt {DT} --rank 3 --transpose --discard 1 --json").facts["transitions"] == 39


def test_a_virtual_dataset_needs_all_its_parts(spopinf):
    u, layout = ring(), h5py.VirtualLayout((300, 12), float)
    for part in (0, 1):
        hdf5(f"part{part}.h5", u=u[:, 6 * part : 6 * part + 6])
        layout[:, 6 * part : 6 * part + 6] = h5py.VirtualSource(f"part{part}.h5", "u", (300, 6))
    with h5py.File("u.h5", "w") as file:
        file.create_virtual_dataset("u", layout)
    np.testing.assert_array_equal(sp.read_series("u.h5").states, u)
    Path("part1.h5").unlink()
    spopinf(f"{FIT} u.h5 --dt {DT} --rank 4", error="part1.h5 is missing")


def test_a_dimension_scale_gives_uneven_times(spopinf):
    u = ring(steps=450)
    kept = np.flatnonzero(np.arange(450) % 3)
    with h5py.File("u.h5", "w") as file:
        file["tasks/u"], file["scales/sim_time"] = u[kept], times(u)[kept]
        file["scales/sim_time"].make_scale("sim_time")
        file["tasks/u"].dims[0].attach_scale(file["scales/sim_time"])
        file["tasks/u"].dims[0].label = "t"
    spopinf(f"{FIT} u.h5 --variables tasks/u --lattice 12 --sparse")
    assert_lorenz96(sp.load("m.st"))


def test_heat_on_a_fine_grid_is_not_called_unstable(spopinf):
    x, t = np.arange(128) / 128 * 2 * np.pi, 0.05 * np.arange(40)[:, None]
    np.save("u.npy", sum(np.exp(-(k**2) * t) * np.sin(k * x + k) for k in (1, 2, 3)))
    run = spopinf(f"{FIT} u.npy --dt 0.05 --lattice 128 --reach 1")
    assert "without limit" not in run.out + run.err and "looks like the time" not in run.err
    forecast = sp.load("m.st").forecast(np.load("u.npy")[:1], 39, 1, noise=False)[:, 0]
    np.testing.assert_allclose(forecast, np.load("u.npy"), atol=0.02)


def test_uneven_spacing_is_named(spopinf):
    netcdf("u.nc", ("time", "x"), diffusion(16, 100), x=np.cos(np.pi * np.arange(1, 17) / 17))
    assert "The spacing of x varies" in spopinf(f"{FIT} u.nc --lattice 16 --reach 1").err


def test_constant_ends_are_named_with_a_remedy_that_works(spopinf):
    u = diffusion(16, 1000, walls=(20, 80))
    np.save("u.npy", u)
    for flags in ("", "--ends zero"):
        assert "as at a wall" in spopinf(f"{FIT} u.npy --dt 0.1 --lattice 16 --reach 1 --scheme euler {flags}").err
    np.save("u.npy", (u - np.linspace(20, 80, 16))[:, 1:-1])
    spopinf(f"{FIT} u.npy --dt 0.1 --lattice 14 --reach 1 --scheme euler --ends zero")
    assert sp.load("m.st").linear[0].tolist() == pytest.approx([1, -2, 1], abs=0.15)


def test_sites_that_are_always_missing_are_counted(spopinf):
    u = ring()
    u[:, [2, 3, 7]] = np.nan
    netcdf("u.nc", ("time", "x"), u)
    spopinf(f"{FIT} u.nc --lattice 12", error="3 of its 12 states are always missing")
    assert spopinf(f"{FIT} u.nc --rank 3 --json").facts["transitions"] == 299


def test_tables_that_share_a_mesh_name_the_layout(spopinf):
    mesh, random = np.mgrid[:6, :10].reshape(2, -1).T, np.random.default_rng(0)
    for frame in (1, 2):
        np.savetxt(f"frame{frame}.txt", np.column_stack([mesh, random.normal(size=(60, 2))]))
    assert "--layout snapshots" in spopinf(f"{FIT} frame1.txt frame2.txt --dt 1 --rank 1").err


def test_a_zarr_store_and_a_group_for_each_step_are_refused_by_name(spopinf):
    Path("u.zarr/u").mkdir(parents=True)
    Path("u.zarr/.zgroup").write_text("{}")
    spopinf(f"{FIT} u.zarr --dt 1 --lattice 12", error="xarray.open_zarr")
    hdf5("u.h5", **{f"step_{n}/u": row for n, row in enumerate(ring(steps=12))})
    spopinf(f"{FIT} u.h5 --dt 1 --lattice 12", error="one group for each time step")


def test_stations_are_matched_by_name(spopinf, lorenz):
    names = ["north", "mill", "quay"]
    data = xr.Dataset({"level": (("time", "station"), lorenz[:400])}, {"time": times(lorenz[:400]), "station": names})
    data.to_netcdf("a.nc")
    data.isel(station=[2, 1, 0]).to_netcdf("b.nc")
    spopinf(f"{FIT} a.nc --scheme midpoint")
    assert sp.load("m.st").names == names
    spopinf("forecast m.st b.nc --steps 1 --members 1 --out f.npy")
    np.testing.assert_allclose(np.load("f.npy")[0, 0], lorenz[399])
    spopinf("assimilate m.st b.nc --noise 0.001 --out a.npy")
    np.testing.assert_allclose(np.load("a.npy")[-1], lorenz[399], atol=0.01)


def test_a_table_names_the_sites_of_a_stencil(spopinf):
    u, names = ring(), np.array([f"s{n}" for n in range(12)])

    def table(file, columns):
        np.savetxt(file, u[:, columns], delimiter=",", header=",".join(names[columns]), comments="")

    table("a.csv", np.arange(12))
    table("sorted.csv", names.argsort())
    table("fewer.csv", np.arange(1, 12))
    assert "sorted as text" in spopinf(f"{FIT} sorted.csv --dt {DT} --lattice 12 --reach 1 --scheme euler").err
    spopinf(f"{FIT} a.csv --dt {DT} --lattice 12")
    spopinf("forecast m.st sorted.csv --steps 1 --members 1 --out f.npy")
    np.testing.assert_allclose(np.load("f.npy")[0, 0], u[-1])
    spopinf("assimilate m.st fewer.csv --noise 0.1 --out a.npy")
    assert np.abs(np.load("a.npy") - u)[50:, 0].mean() < 0.3


def test_a_full_disk_is_named(spopinf, monkeypatch):
    def fail(*arguments):
        raise RuntimeError("NetCDF: HDF error")

    sp.StencilLayer(sp.Lattice(4), reach=1).save("m.st")
    monkeypatch.setattr("torch_spopinf.cli.netcdf._add_axis", fail)
    spopinf("simulate m.st --steps 1 --dt 0.1 --start 0,0,0,0 --out f.nc", error="disk has room")
    assert not Path("f.nc").exists()

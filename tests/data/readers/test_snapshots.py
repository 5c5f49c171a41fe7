"""One file a time step."""

import numpy as np
import pytest
import xarray as xr

from torch_spopinf import DataError, SPOpInfWarning, read_series

pytestmark = pytest.mark.filterwarnings("error::torch_spopinf.SPOpInfWarning")

RNG = np.random.default_rng(0)
FIELDS = RNG.normal(size=(2, 3)) + 0.1 * RNG.normal(size=(12, 2, 3))
FLAT = FIELDS.reshape(12, 6)
MESH = np.array([(x, y) for y in range(2) for x in range(3)])
SAID = {"expected_warning": SPOpInfWarning, "match": "one time step"}


def write_tables(folder, name="step_{}.csv", numbers=range(12), header="x,y,u,v"):
    for n, (number, u) in enumerate(zip(numbers, FLAT, strict=True)):
        table = np.roll(np.column_stack([MESH, u, -u]), n, axis=0)  # a parallel solver lists its points in any order
        np.savetxt(folder / name.format(number), table, delimiter=",", header=header, comments="")
    return sorted(folder.iterdir())


@pytest.mark.parametrize(
    ("name", "numbers"),
    [("step_{}.csv", range(12)), ("t{:g}.csv", np.arange(12) / 4), ("run1.{}.csv", range(12))],
)
def test_tables_of_points_are_joined_in_numeric_order(tmp_path, name, numbers):
    files = write_tables(tmp_path, name, numbers)
    for source in (tmp_path, files):
        with pytest.warns(**SAID):
            series = read_series(source)
        assert (series.states.tolist(), series.variable_sizes) == (np.hstack([FLAT, -FLAT]).tolist(), [6, 6])
    assert read_series(tmp_path, "u", layout="snapshots").states.tolist() == FLAT.tolist()
    assert read_series(tmp_path / name.format(0), layout="snapshots").states.tolist() == [[*FLAT[0], *-FLAT[0]]]


def test_a_missing_file_a_stray_one_and_one_that_differs_are_named(tmp_path):
    write_tables(tmp_path)
    (tmp_path / "step_5.csv").rename(tmp_path / "notes.txt")
    with pytest.warns(SPOpInfWarning, match="notes.txt"), pytest.warns(SPOpInfWarning, match="step_4.csv and"):
        assert len(read_series(tmp_path, layout="snapshots").states) == 11
    (tmp_path / "notes.txt").unlink()
    (tmp_path / "step_5.csv").write_text("x,y,u,v\n0,0,1.5,2\n1,0,1.5,2\n")
    with pytest.raises(DataError, match="step_5.csv .* shapes"):
        read_series(tmp_path, layout="snapshots")


def test_bare_arrays_may_be_trajectories_so_the_layout_must_be_said(tmp_path):
    for n, field in enumerate(FIELDS):
        np.save(tmp_path / f"u{n}.npy", field)
    with pytest.warns(**SAID), pytest.raises(DataError, match="--layout snapshots"):
        read_series(tmp_path)
    assert read_series(tmp_path, layout="snapshots").states.tolist() == FIELDS.tolist()


def test_tecplot_meshes(tmp_path):
    header = 'VARIABLES="X mm", "Y mm", "U", "V" ZONE I=3, J=2, F=POINT'
    write_tables(tmp_path, "B{:03}.vec", header=header)
    assert read_series(tmp_path, "U").states.tolist() == FLAT.tolist()


@pytest.mark.parametrize(("calendar", "scalar"), [("standard", False), ("360_day", False), ("standard", True)])
def test_netcdf_steps_go_by_their_own_clocks(tmp_path, calendar, scalar):
    def write(n, lat):
        time = ("time", [0], {"units": f"days since 2010-01-{n + 1:02}", "calendar": calendar})
        step = xr.Dataset({"temp": (("time", "lat", "lon"), FIELDS[n : n + 1])}, {"time": time, "lat": lat})
        (step.isel(time=0) if scalar else step).to_netcdf(tmp_path / f"day_{n}.nc")

    for n in range(4):
        write(n, [0, 10])
    series = read_series(sorted(tmp_path.iterdir(), key=lambda file: file.name in ("day_1.nc", "day_2.nc")))
    assert series.states.tolist() == FIELDS[:4].tolist() and series.times.diff().tolist() == [1, 1, 1]
    assert series.grid.end == series.times[-1] and series.grid.quantities[0].dimensions == ["lat", "lon"]
    write(3, [10, 0])
    with pytest.raises(DataError, match="coordinates"):
        read_series(tmp_path)

"""Time axes that a binary file declares."""

import struct

import h5py
import netCDF4
import numpy as np
import pytest
import scipy.io

from torch_spopinf import DataError, SPOpInfWarning, read_series


@pytest.fixture
def times_of(tmp_path):
    def write_and_read(values, dtype="f8", **attributes):
        with netCDF4.Dataset(tmp_path / "a.nc", "w") as file:
            file.createDimension("time", len(values))
            file.createVariable("x", "f8", ["time"])[:] = 1.0
            file.createVariable("time", dtype, ["time"])[:] = values
            file["time"].setncatts(attributes)
        return read_series(tmp_path / "a.nc").times.numpy()

    return write_and_read


DAYS = {"hr": 1 / 24, "h": 1 / 24, "Hours": 1 / 24, "min": 1 / 1440, "sec": 1 / 86400, "s": 1 / 86400, "ms": 1 / 864e5}
DAYS |= {"ns": 1 / 864e11, "d": 1, "weeks": 7, "months": 30.436875, "years": 365.2425}


@pytest.mark.parametrize("unit", DAYS)
def test_every_unit_becomes_days(times_of, unit):
    np.testing.assert_allclose(times_of([0, 1, 2], units=f"{unit} since 2000-1-1"), DAYS[unit] * np.arange(3))


def test_months_follow_the_calendar_and_old_origins_keep_their_dates(times_of):
    assert times_of([0.5, 1.5], units="months since 1960-01-01", calendar="360").tolist() == pytest.approx([15, 45])
    in_1948 = times_of([17067072, 17067096], units="hours since 1-1-1 00:00:0.0")
    assert np.datetime64(int(in_1948[0]), "D") == np.datetime64("1948-01-01")


def test_plain_hdf5_declares_units_too(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.update({"x": [1.0, 3, 2], "time": [0, 6, 12]})
        file["time"].attrs["units"] = np.bytes_("hours since 2000-01-01")
    assert read_series(tmp_path / "a.h5").times.tolist() == [0, 0.25, 0.5]


@pytest.mark.parametrize(
    ("units", "calendar", "values", "steps"),
    [
        ("day as %Y%m%d.%f", "standard", [19991216.5, 20000116.5, 20000301], [31, 44.5]),
        ("day as %Y%m%d.%f", "360_day", [10229, 10230, 10301], [1, 1]),
        ("month as %Y%m.%f", "proleptic_gregorian", [199912, 200001, 200002.5], [31, 45.5]),
        ("year as %Y.%f", "365_day", [2000, 2001], [365]),
    ],
)
def test_absolute_times(times_of, units, calendar, values, steps):
    assert np.diff(times_of(values, units=units, calendar=calendar)).tolist() == steps


def test_declared_stamps_are_never_guessed_to_be_dates(times_of):
    assert np.diff(times_of([200001, 200002, 200003], units="days since 1400-01-01")).tolist() == [1, 1]
    assert np.diff(times_of([200011, 200012, 200101], units="YYYYMM")).tolist() == [30, 31]


def test_a_variable_takes_the_time_of_its_own_dimension(tmp_path):
    with netCDF4.Dataset(tmp_path / "a.nc", "w") as file:
        for name, axis, step in [("u", "time", 1), ("v", "time1", 5), ("w", "level", None)]:
            file.createDimension(axis, 3)
            file.createVariable(name, "f8", [axis])[:] = 1.0
            if step:
                file.createVariable(axis, "f8", [axis])[:] = step * np.arange(3)
                file[axis].units = "days since 2000-01-01"
    assert read_series(tmp_path / "a.nc", variables="v").times.tolist() == [0, 5, 10]
    assert read_series(tmp_path / "a.nc", variables="w").times is None
    with pytest.raises(DataError, match="different times"):
        read_series(tmp_path / "a.nc", variables="u,v")


def test_float32_stamps_lose_their_rounding_but_not_their_gaps(times_of, tmp_path):
    days = 737_000 + np.delete(np.arange(600), [300, 301]) / 6
    np.save(tmp_path / "a.npy", np.column_stack([days, np.ones(598)]).astype(np.float32))
    from_column = read_series(tmp_path / "a.npy", time_column=0).times.numpy()
    for times in (times_of(days, "f4", units="days since 0001-01-01"), from_column):
        np.testing.assert_allclose(np.diff(times), np.diff(days), rtol=1e-4)
    months = 737_000 + np.cumsum([0, 31, 28, 31, 30, 31])
    assert times_of(months, "f4").tolist() == months.tolist()


def matlab_object(name):
    """Return a string object as MATLAB stores it: class 17, three names and a reference, but no shape."""

    def element(kind, data):
        return struct.pack("<II", kind, len(data)) + data + bytes(-len(data) % 8)

    def flags(matlab_class):
        return element(6, struct.pack("<II", matlab_class, 0))

    reference = flags(13) + element(5, struct.pack("<ii", 2, 1)) + element(1, b"") + element(6, bytes(8))
    names = b"".join(element(1, word) for word in (name, b"MCOS", b"string"))
    return element(14, flags(17) + names + element(14, reference))


def test_a_matlab_object_does_not_hide_the_arrays(tmp_path):
    scipy.io.savemat(tmp_path / "a.mat", {"x": np.eye(3)})
    stored = (tmp_path / "a.mat").read_bytes()
    (tmp_path / "a.mat").write_bytes(stored[:128] + matlab_object(b"label") + matlab_object(b"unit") + stored[128:])
    with pytest.warns(SPOpInfWarning, match="strings"):
        assert read_series(tmp_path / "a.mat").states.tolist() == np.eye(3).tolist()


def test_an_imaginary_part_of_round_off_is_dropped(tmp_path):
    scipy.io.savemat(tmp_path / "a.mat", {"x": np.eye(3) + 1e-9j})
    with pytest.warns(SPOpInfWarning, match="real part"):
        assert read_series(tmp_path / "a.mat").states.tolist() == np.eye(3).tolist()

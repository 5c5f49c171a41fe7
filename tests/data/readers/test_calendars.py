"""Quarters, days of the year, local days, and what array files say of their time and their valid values."""

import h5py
import numpy as np
import pandas as pd
import pytest
import scipy.io
import xarray as xr

from torch_spopinf import DataError, SPOpInfWarning, read_series
from torch_spopinf.data.checks import as_record

pytestmark = pytest.mark.filterwarnings("error::torch_spopinf.SPOpInfWarning")

X = np.random.default_rng(0).normal(size=(8, 2))
QUARTERS = [11323, 11413, 11504, 11596, 11688]
LOCAL_DAYS = pd.date_range("2024-03-27", periods=8, freq="D", tz="Europe/Berlin")


def quarterly(header, form):
    return header + "".join(f"{form.format(year=2001 + n // 4, quarter=n % 4 + 1)},{n}.5\n" for n in range(5))


@pytest.mark.parametrize("form", ["{year}Q{quarter}", "{year}-q{quarter}", "Q{quarter} {year}"])
def test_quarters_by_their_labels(read, form):
    series = read(quarterly("period,a\n", form))
    assert (series.times.tolist(), series.names) == (QUARTERS, ["a"])


def test_the_column_after_the_year(read):
    assert read(quarterly("year,quarter,a\n", "{year},{quarter}"), time_column="0,1").times.tolist() == QUARTERS
    assert read(quarterly("year,month,a\n", "{year},{quarter}"), time_column="0,1").times[1] == 11354
    with pytest.warns(SPOpInfWarning, match="quarters"):
        assert read(quarterly("", "{year},{quarter}"), time_column="0,1").times.tolist() == QUARTERS
    hours = "2011 40 23 1.5\n2011 41 0 2.5\n"
    for text, options in [("YEAR DOY HR a\n" + hours, {}), (hours, {"date_format": "%Y %j %H"})]:
        assert read(text, time_column="0-2", **options).times.tolist() == pytest.approx(
            [15015 - 1 / 24, 15015], abs=1e-9
        )
    with pytest.raises(DataError, match="%j"):
        read(hours, time_column="0-2")
    assert read("2011 365 1.5\n2012 1 2\n2012 366 2\n", time_column="0,1").times.diff().tolist() == [1, 365]
    assert read("year,week,a\n2020,53,1.5\n2021,1,2\n", time_column="0,1").times.tolist() == [18624, 18631]
    with pytest.raises(DataError, match="out of order"):
        read("year,day,month,a\n2020,3,1,1.5\n2020,4,1,2\n", time_column="0-2")
    assert read("t,a\n2001M01,1.5\n2001M02,2\n").times.tolist() == [11323, 11354]


def test_dates_that_fall_are_reversed_but_ages_are_not(read):
    with pytest.warns(SPOpInfWarning, match="reversed"):
        series = read("date,a\n2024-01-03,3\n2024-01-02,2\n2024-01-01,1\n")
    assert (series.states[:, 0].tolist(), series.times[0], series.places.of(0)) == ([1, 2, 3], 19723, "line 4")
    assert read("age,a\n30,3\n20,2\n10,1\n", time_column="age").times.tolist() == [30, 20, 10]


def test_local_days_are_days(read, tmp_path):
    frame = pd.DataFrame(X, LOCAL_DAYS.rename("date"), ["a", "b"])
    frame.to_parquet(tmp_path / "x.parquet")
    for series in (read(frame.to_csv()), read_series(tmp_path / "x.parquet")):
        assert series.times.tolist() == list(range(19809, 19817))
    assert as_record(X, t=LOCAL_DAYS).dt == 1
    hourly = pd.DataFrame(X, pd.date_range("2024-10-27", periods=8, freq="h", tz="Europe/Berlin"))
    np.testing.assert_allclose(read(hourly.to_csv()).times.diff(), 1 / 24)
    with pytest.raises(DataError, match="summer time"):
        as_record(X, t=hourly.index.tz_localize(None))


@pytest.mark.parametrize("frequency", ["Y", "Q", "M", "W", "D", "h"])
def test_parquet_periods_are_dates(tmp_path, frequency):
    periods = pd.period_range("2001-01-01", periods=8, freq=frequency).insert(3, pd.NaT)[:8]
    pd.DataFrame({"when": periods, "a": X[:, 0]}).to_parquet(tmp_path / "x.parquet")
    series = read_series(tmp_path / "x.parquet")
    assert series.names == ["a"]
    np.testing.assert_allclose(series.times, (periods.start_time - pd.Timestamp(0)) / pd.Timedelta(days=1), rtol=1e-14)


def test_a_parquet_index_that_is_a_range(tmp_path):
    pd.DataFrame(X, pd.RangeIndex(10, 50, 5, name="time"), ["a", "b"]).to_parquet(tmp_path / "x.parquet")
    series = read_series(tmp_path / "x.parquet")
    assert (series.times.tolist(), series.names) == (list(range(10, 50, 5)), ["a", "b"])


@pytest.mark.parametrize(("stations", "axis"), [(2, "time"), (8, "time"), (2, "obs")])
def test_a_date_for_each_station_is_not_the_time(tmp_path, stations, axis):
    days, values = {"units": "days since 2000-01-01"}, np.tile(X, stations // 2)
    variables = {"deployed": ("station", np.arange(stations), days), "temp": (("station", axis), values.T)}
    xr.Dataset(variables | {"time": (axis, 10 + np.arange(8), days)}).to_netcdf(tmp_path / "x.nc")
    series = read_series(tmp_path / "x.nc")
    assert (series.states.tolist(), series.times.tolist()) == (values.tolist(), list(range(10, 18)))


def test_hdf5_ranges_links_and_an_origin_without_minutes(tmp_path):
    with h5py.File(tmp_path / "x.h5", "w") as file:
        file["run/u"], file["run/t"] = np.array([1, 2, 500, -7], dtype="i2"), 24.0 * np.arange(4)
        file["run/u"].attrs.update(valid_range=np.array([0, 100], dtype="i2"), scale_factor=0.5)
        file["run/t"].attrs["units"] = "hours since 2000-01-01 12"
        for name, target in {"speed": "/run/u", "latest": "/run", "lost": "/nowhere"}.items():
            file[name] = h5py.SoftLink(target)
    for name in (None, "speed", "latest/u"):
        series = read_series(tmp_path / "x.h5", variables=name)
        np.testing.assert_array_equal(series.states[:, 0], [0.5, 1, np.nan, np.nan])
        assert (series.times.tolist(), series.epoch.isoformat()) == ([0, 1, 2, 3], "2000-01-01T12:00:00")


def test_matlab_files_need_no_recent_scipy(tmp_path, monkeypatch):
    scipy.io.savemat(tmp_path / "x.mat", {"x": X})
    monkeypatch.delattr("scipy.io.matlab.varmats_from_mat", raising=False)
    assert read_series(tmp_path / "x.mat").states.tolist() == X.tolist()

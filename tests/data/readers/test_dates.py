from datetime import datetime

import pytest

from torch_spopinf import read_series


@pytest.mark.parametrize(
    ("stamps", "unit", "epoch"),
    [
        (["2024-01-30", "2024-01-31"], "days", datetime(1970, 1, 1)),
        (["20240130", "20240131"], "days", datetime(1970, 1, 1)),
        (["10:30", "10:45"], "days", None),
        (["0.5", "1.5"], None, None),
    ],
)
def test_text_says_whether_its_times_are_dates(tmp_path, stamps, unit, epoch):
    (tmp_path / "a.csv").write_text("t,x\n" + "".join(f"{stamp},1.5\n" for stamp in stamps))
    series = read_series(tmp_path / "a.csv", time_column="t")
    assert (series.time_unit, series.epoch) == (unit, epoch)


@pytest.mark.parametrize(
    ("units", "calendar", "unit", "epoch"),
    [
        ("hours since 2000-01-01 06:00", "standard", "days", datetime(2000, 1, 1, 6)),
        ("days since 2000-01-01", "360_day", "days", None),
        ("months since 2000-01-01", "standard", "days", None),
    ],
)
def test_netcdf_has_dates_only_in_the_civil_calendar(tmp_path, units, calendar, unit, epoch):
    with pytest.importorskip("netCDF4").Dataset(tmp_path / "a.nc", "w") as file:
        file.createDimension("time", 3)
        for name in ("time", "x"):
            file.createVariable(name, "f8", ("time",))[:] = [0, 1, 2]
        file["time"].setncatts({"units": units, "calendar": calendar})
    series = read_series(tmp_path / "a.nc")
    assert (series.time_unit, series.epoch) == (unit, epoch)

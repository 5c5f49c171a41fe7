"""Files in the forms that climate agencies and spreadsheets write."""

import bz2
import gzip
import lzma
from datetime import date, datetime, timedelta

import numpy as np
import openpyxl
import pandas as pd
import pytest

from torch_spopinf import DataError, SPOpInfWarning, read_series

pytestmark = pytest.mark.filterwarnings("error::torch_spopinf.SPOpInfWarning")

INDEX = np.random.default_rng(0).normal(size=72).round(1)
HOLED = np.where(np.arange(72) < 69, INDEX, np.nan)
MONTHS = "   JAN   FEB   MAR   APR   MAY   JUN   JUL   AUG   SEP   OCT   NOV   DEC\n"


def by_year(values, marker=np.nan, cell="{:6.1f}"):
    values = np.nan_to_num(values, nan=marker)
    years = [values[start : start + 12] for start in range(0, len(values), 12)]
    return "".join(f"{1981 + n}{''.join(map(cell.format, year))}\n" for n, year in enumerate(years))


TABLES = {
    "named months": ("YEAR" + MONTHS + by_year(INDEX), INDEX),
    "no name for the year": ("    " + MONTHS.title() + by_year(INDEX[:62]), INDEX[:62]),
    "no header": (by_year(INDEX), INDEX),
    "PSL": (" 1981 1986\n" + by_year(HOLED, -9.9, "{:8.2f}") + "  -9.90\n  An index\n 1981 to 2010 base\n", HOLED),
    "CPC": ("AN INDEX\n  ANOMALY\n\nYEAR" + MONTHS + by_year(HOLED, -999.9), HOLED),
    "a positive marker": ("Year" + MONTHS + by_year(HOLED, 99.99, "{:6.2f}"), HOLED),
    "starred years": ("YEAR" + MONTHS + by_year(INDEX).replace("1986", "1986**") + "** Preliminary\n", INDEX),
    "an annual column": (
        ",".join(["Year", *MONTHS.split(), "J-D\n"])
        + by_year(HOLED, cell=",{}").replace("nan", "***").replace("\n", ",7\n"),
        HOLED,
    ),
    "a repeated header": ("YEAR" + MONTHS + by_year(INDEX).replace("1984", f"YEAR{MONTHS}1984"), INDEX),
}


@pytest.mark.parametrize("form", TABLES)
def test_a_year_by_month_table_is_one_series(read, form):
    text, values = TABLES[form]
    with pytest.warns(SPOpInfWarning) as notes:
        series = read(text)
    assert "--layout table" in str(notes[-1].message)
    np.testing.assert_array_equal(series.states, values[:, None])
    months = np.datetime64("1981-01") + np.arange(len(values))
    assert series.times.tolist() == months.astype("M8[D]").astype(int).tolist()


def test_the_monthly_reading_can_be_declined(read):
    text = TABLES["named months"][0]
    assert read(text, layout="table", time_column="YEAR").states.shape == (6, 12)
    assert read(text, columns="JAN,JUL").states.tolist() == INDEX.reshape(6, 12)[:, [0, 6]].tolist()
    assert read("year a b c d e f g h i j k l\n" + by_year(INDEX), time_column=0).states.shape == (6, 12)


def test_one_of_several_tables_must_be_chosen(read):
    text = f"ANOMALY\nYEAR{MONTHS}{by_year(INDEX)}\nSTANDARDIZED    DATA\nYEAR{MONTHS}{by_year(-INDEX)}"
    with pytest.raises(DataError, match="STANDARDIZED DATA.*--variables"):
        read(text)
    assert read(text, variables=1, layout="months").states[:, 0].tolist() == (-INDEX).tolist()


def test_a_short_year_within_the_table_is_refused(read):
    lines = TABLES["named months"][0].splitlines()
    lines[3] = lines[3][:-6]
    with pytest.raises(DataError, match="line 4"):
        read("\n".join(lines))


def test_fixed_width_cells_may_touch(read):
    series = read(
        " Weekly data from 3Jan2001\n\n Week          SST SSTA     SST SSTA\n 03JAN2001     24.0 0.0     27.0 0.0\n"
        " 10JAN2001     23.9-0.1     26.8-0.2\n 17JAN2001     24.3 0.3     26.9-0.1\n"
    )
    assert (series.states[1].tolist(), series.times.diff().tolist()) == ([23.9, -0.1, 26.8, -0.2], [7, 7])
    assert read(" 1.5E-01-2.5E+00\n-1.0E+00 2.0E-01\n").states.tolist() == [[0.15, -2.5], [-1, 0.2]]


def test_day_numbers_under_date_are_the_time(read):
    with pytest.warns(SPOpInfWarning, match="day numbers"):
        series = read("date,wind\n44256,1.5\n44257,2.5\n")
    assert (series.names, series.epoch + timedelta(series.times[0].item())) == (["wind"], datetime(2021, 3, 1))
    assert read("date,wind\n20210228,1.5\n20210301,2.5\n").times.diff().tolist() == [1]
    with pytest.warns(SPOpInfWarning, match="--time-column"):
        assert read("date,wind\n2021.1,1.5\n2021.2,2.5\n").times is None


@pytest.mark.parametrize("packer", [gzip, bz2, lzma])
def test_compressed_text(read, packer):
    packed = packer.compress(b"x,y\n1,2.5\n3,4\n")
    assert read(packed).states.tolist() == [[1, 2.5], [3, 4]]
    with pytest.raises(DataError, match="truncated"):
        read(packed[:-6])


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


ROWS = [[date(2024, 1, 30) + timedelta(n), 1.125 + n, n or None, "calm"] for n in range(3)]
SHEET = [[], ["Buoy 7"], ["date", "wind", "swell", "remark"], *ROWS]


def test_a_sheet_is_read_like_a_text_table(tmp_path):
    path = workbook(tmp_path / "a.xlsx", notes=[["Made by hand"]], data=[*SHEET, ["Total", 6.375, 3]])
    with pytest.warns(SPOpInfWarning, match="row 7"):
        series = read_series(path)
    np.testing.assert_array_equal(series.states, [[1.125, np.nan], [2.125, 1], [3.125, 2]])
    assert (series.names, series.times.tolist()) == (["wind", "swell"], [19752, 19753, 19754])


def test_one_of_several_sheets_must_be_chosen(tmp_path):
    path = workbook(tmp_path / "a.xlsx", east=SHEET, west=[["x"], [1.125], ["2,5"], [3.125]])
    with pytest.raises(DataError, match="east, west.*--sheet"):
        read_series(path)
    with pytest.raises(DataError, match="--decimal"):
        read_series(path, sheet="west")
    assert read_series(path, sheet="west", decimal=",").states[:, 0].tolist() == [1.125, 2.5, 3.125]


def test_parquet(tmp_path):
    frame = pd.DataFrame({"site": "A", "x": [1.5, None, 2], "n": pd.array([1, 2, None], dtype="Int64")})
    frame.set_index(pd.date_range("2024-01-30", periods=3, freq="6h", tz="CET")).to_parquet(tmp_path / "a.parquet")
    series = read_series(tmp_path / "a.parquet")
    np.testing.assert_array_equal(series.states, [[1.5, 1], [np.nan, 2], [2, np.nan]])
    assert (series.names, series.times.diff().tolist()) == (["x", "n"], [0.25, 0.25])

    frame.set_axis([7, 3, 5]).to_parquet(tmp_path / "a.parquet")
    assert read_series(tmp_path / "a.parquet", time_column=2).names == ["x"]

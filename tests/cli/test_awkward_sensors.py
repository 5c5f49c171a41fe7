"""Sensors' files as loggers write them. Each is read rightly, or its fault is named."""

import json
import sqlite3
from datetime import datetime, timedelta
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.io

import torch_spopinf as sp

NAMES = ["north", "mill", "quay"]


@pytest.fixture
def wide(spopinf):
    """Return 200 hourly rows with gaps, after saving their true model as m.st."""
    random = np.random.default_rng(0)
    model = sp.SPOpInfLayer.from_operators(np.zeros((3, 3, 3)), -2 * np.eye(3), [20, 40, 10], sigma=1.0)
    x = model.simulate([10, 20, 5], 199, 1 / 24, seed=0).numpy().round(2)
    table = pd.DataFrame(x, pd.date_range("2021-03-01", periods=200, freq="h", name="time"), NAMES)
    model.fit(table, scheme="midpoint", shrinkage=1e6)
    model.save("m.st")
    table = table.mask(random.random(x.shape) < 0.1)
    table.to_csv("wide.csv")
    return table


def as_long(table):
    return table.reset_index().melt("time", var_name="station").dropna().sort_values("time")


def estimate(spopinf, arguments):
    spopinf(f"assimilate m.st {arguments} --noise 0.1 --seed 0 --out e.csv")
    return pd.read_csv("e.csv", index_col=0, parse_dates=True)


def test_a_long_table_gives_one_state_a_name(spopinf, wide):
    long = as_long(wide)
    long.to_csv("long.csv", index=False)
    long.sample(frac=1, random_state=0).to_parquet("long.parquet", index=False)
    for file in ("long.csv", "long.parquet"):
        series = sp.read_series(file, name_column="station")
        np.testing.assert_array_equal(series.states, wide[sorted(NAMES)].dropna(how="all"))
        assert series.names == sorted(NAMES)
    expected = estimate(spopinf, "wide.csv")
    pd.testing.assert_frame_equal(estimate(spopinf, "long.csv --name-column station"), expected)
    spopinf("fit long.csv --from-observations --out n.st", error="--name-column")
    assert "--name-column station" in spopinf("fit long.csv --dt 1 --out n.st").err


def test_a_long_table_may_hold_several_values_but_no_two_for_one_time(spopinf):
    Path("a.csv").write_text("t,id,u,v\n0,s10,1,2\n0,s2,3,\n1,s2,5,6\n")
    series = sp.read_series("a.csv", time_column="t", name_column="id")
    assert series.names == ["s2_u", "s2_v", "s10_u", "s10_v"]
    np.testing.assert_array_equal(series.states, [[3, np.nan, 1, 2], [5, 6, np.nan, np.nan]])
    Path("a.csv").write_text("t,id,u\n0,a,1\n1,a,2\n1,a,3\n")
    with pytest.raises(sp.DataError, match="another value for the time at line 3"):
        sp.read_series("a.csv", time_column="t", name_column="id")
    with pytest.raises(sp.DataError, match="time_column"):
        sp.read_series("a.csv", name_column="id")


def test_sensors_seconds_apart_keep_their_hourly_step(spopinf, wide):
    shifted = [wide[[name]].dropna().shift(2 * n, "s") for n, name in enumerate(NAMES)]
    pd.concat(shifted).sort_index().to_csv("apart.csv")
    found, expected = estimate(spopinf, "apart.csv"), estimate(spopinf, "wide.csv")
    np.testing.assert_allclose(found, expected)
    assert abs(found.index - expected.index).max() < pd.Timedelta(seconds=5)


@pytest.mark.slow
def test_learning_takes_such_files_and_several_of_them(spopinf, wide):
    long = as_long(wide[:60])
    long["time"] += pd.to_timedelta(2 * long.station.map(NAMES.index), "s")
    long[:80].to_csv("a.csv", index=False)
    long[80:].to_csv("b.csv", index=False)
    spopinf("fit a.csv b.csv --name-column station --from-observations --observation-noise 0.1 --out n.st")
    assert sp.load("n.st").dt == pytest.approx(1 / 24, rel=1e-3) and sp.load("n.st").names == sorted(NAMES)
    pd.DataFrame({"time": np.random.default_rng(0).exponential(0.1, 40).cumsum(), "a": wide.quay[:40]}).to_csv(
        "odd.csv", index=False
    )
    learn = "fit odd.csv --time-column time --from-observations --observation-noise 0.1 --out n.st"
    spopinf(learn, error="such as --dt 0.02")
    assert "moved to the nearest step" in spopinf(f"{learn} --dt 0.02").out


def test_ambiguous_dates_are_refused_and_not_dropped(spopinf, wide):
    wide.drop(wide.index[50:80]).to_csv("a.csv", date_format="%d/%m/%Y %H:%M")
    spopinf("assimilate m.st a.csv --noise 0.1 --out e.csv", error="ambiguous")
    assert len(estimate(spopinf, "a.csv --date-format '%d/%m/%Y %H:%M'")) == 200


def test_an_angle_that_wraps_is_named(spopinf):
    random, heading = np.random.default_rng(0), [175.0]
    for _ in range(300):
        heading.append(175 + 0.9 * (heading[-1] - 175) + 4 * random.normal())
    np.savetxt("a.csv", (np.array(heading) + 180) % 360 - 180, header="heading", comments="")
    assert "heading jumps by about 360" in spopinf("fit a.csv --dt 0.2 --out n.st").err
    np.savetxt("a.csv", heading, header="heading", comments="")
    assert "jumps" not in spopinf("fit a.csv --dt 0.2 --out n.st").err


@pytest.mark.filterwarnings("ignore::torch_spopinf.SPOpInfWarning")
@pytest.mark.parametrize("date_format", [None, "%y %m %d"])
@pytest.mark.parametrize("first", [datetime(1968, 12, 1), datetime(1999, 12, 1)])
def test_years_of_two_digits_are_in_the_past(spopinf, first, date_format):
    rows = [f"{first + timedelta(days=n):%y %m %d} {np.sin(n):.2f}" for n in range(60)]
    Path("a.txt").write_text("\n".join(["yy mm dd east", *rows]))
    series = sp.read_series("a.txt", time_column=[0, 1, 2], date_format=date_format)
    assert series.epoch + timedelta(days=float(series.times[0])) == first and (series.times.diff() == 1).all()


def test_one_warning_names_the_marker_of_each_column(spopinf):
    table = np.random.default_rng(0).normal([6, 450, 0.04], [0.2, 10, 0.002], (50, 3)).round(3)
    table[[3, 9, 20, 21], [0, 1, 2, 2]] = 999.9, 9999, 9.999, 9.999
    np.savetxt("a.csv", table, delimiter=",", fmt="%g")
    with pytest.warns(sp.SPOpInfWarning, match=r"missing=\[9999, 999.9, 9.999\]"):
        sp.read_series("a.csv")
    assert sp.read_series("a.csv", missing=[9999, 999.9, 9.999]).states.isnan().sum() == 4
    assert "--missing=9999,999.9,9.999" in spopinf("fit a.csv --dt 1 --out n.st").err
    assert "marker" not in spopinf("fit a.csv --dt 1 --missing=9999,999.9,9.999 --out n.st").err


@pytest.mark.parametrize("flags", ["", "--variables runs"])
def test_runs_in_a_cell_array_are_refused_by_name(spopinf, flags):
    runs = np.empty(3, dtype=object)
    runs[:] = [np.ones((rows, 2)) for rows in (5, 6, 7)]
    scipy.io.savemat("a.mat", {"runs": runs, "dt": 0.2})
    spopinf(f"fit a.mat --dt 0.2 {flags} --out n.st", error="runs is a cell array")


def test_other_kinds_of_file_are_named_for_what_they_are(spopinf):
    Path("a.json").write_text(json.dumps([{"time": n, "value": n / 3} for n in range(9)], indent=1))
    with sqlite3.connect("a.db") as database:
        database.execute("create table readings (value)")
    np.arange(500.0).tofile("a.bin")
    np.random.default_rng(0).normal(size=500).astype(np.float32).tofile("b.bin")
    for file, kind in {"a.json": "JSON", "a.db": "SQLite", "a.bin": "binary file", "b.bin": "binary file"}.items():
        assert "encoding" not in spopinf(f"fit {file} --dt 1 --out n.st", error=kind).err


def test_day_numbers_of_a_spreadsheet_and_misspelt_stations_are_named(spopinf):
    Path("a.csv").write_text("time,id,u\n44256.0,north,1\n44256.5,North.,2\n44257.0,north,3\n")
    with pytest.warns(sp.SPOpInfWarning, match="If it is the time"):
        sp.read_series("a.csv")
    with pytest.warns(sp.SPOpInfWarning, match="spell them alike"):
        sp.read_series("a.csv", name_column="id")

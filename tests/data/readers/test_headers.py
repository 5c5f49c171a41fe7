"""The line of names among units, settings and reports, and values that mark a gap."""

import numpy as np
import pytest

from torch_spopinf import DataError, SPOpInfWarning

pytestmark = pytest.mark.filterwarnings("ignore:Left out")

X = np.round(np.random.default_rng(0).normal(size=(40, 2)), 4)


def rows(form):
    return "".join(form.format(a=a, b=b, n=n, day=1 + n // 24, hour=n % 24) + "\n" for n, (a, b) in enumerate(X))


LOGGED = rows('"2024-03-0{day} {hour:02}:00:00",1{n:02},{a},{b}')
HEADERS = {
    "units in a comment": (
        "#YY MM DD hh mm u v\n#yr mo dy hr mn m/s m/s\n" + rows("2024 03 0{day} {hour} 00 {a} {b}"),
        {"time_column": "0-4"},
    ),
    **{
        f"a logger's {units}": (
            f'"TOA5","Site","CR300","1","OS1"\n"TIMESTAMP","RECORD","u","v"\n"TS","RN",{units}\n"","","Avg","Smp"\n'
            + LOGGED,
            {},
        )
        for units in ('"Deg C","Deg C"', '"Volts","kPa"')
    },
    "settings, and a name too many": (
        "LabVIEW Measurement\t\nX0\t0.0\t0.0\t\nDelta_X\t0.002\t0.002\t\n***End_of_Header***\t\t\t\n"
        "X_Value\tu\tv\tComment\n" + rows("\t{a}\t{b}"),
        {},
    ),
    "settings beside the units": (
        "X,u,v,Start,Increment,\nSequence,Volt,Volt,-1e-03,5e-05\n" + rows("{n},{a},{b},"),
        {},
    ),
    "a closing report": (
        "LAMMPS (1 Jan 2024)\nrun 390\nStep u v\n" + rows("{n} {a} {b}") + "Loop time of 1.5 on 1 procs\n\n"
        "Pair | 1.0 | 66.0\nHistogram: 1 0\nNlocal: 64 ave 64 max 64 min\n",
        {"time_column": "Step"},
    ),
}


@pytest.mark.parametrize("form", HEADERS)
def test_the_names_are_found_among_other_lines(read, form):
    text, options = HEADERS[form]
    series = read(text, **options)
    assert (series.states.tolist(), series.names) == (X.tolist(), ["u", "v"])


@pytest.mark.parametrize("form", ["{n} {a}", "{n} {a} {b} {a}"])
def test_a_directive_names_nothing(read, form):
    header = '# made up\n@TYPE xy\n@ legend 0.5, 0.9\n@ legend length 2\n@ s0 legend "Pressure"\n'
    series = read(header + rows(form), time_column=0)
    assert (series.states[:, 0].tolist(), series.names) == (X[:, 0].tolist(), None)


def test_numbers_right_above_the_table_may_be_names(read):
    assert read("# x 0.5\n#\n" + rows("{a} {b}")).names == ["x", "0.5"]


def test_tecplots_records_may_share_a_line(read):
    header = 'TITLE="a ZONE I=2" VARIABLES="u", "v", DATASETAUXDATA Kind="PIV" ZONE {}, F=POINT\n'
    series = read(header.format("I=40") + rows("{a}, {b}"))
    assert (series.states.tolist(), series.names) == (X.tolist(), ["u", "v"])
    with pytest.raises(DataError, match="mesh"):
        read(header.format("I=8, J=5") + rows("{a}, {b}"))


def test_settings_beside_the_table_are_refused_with_the_columns_that_serve(read):
    side = ["Record Length,40", "Sample Interval,0.01", "Source,CH1", *[","] * 37]
    text = "".join(f"{left},,{row},\n" for left, row in zip(side, rows("{a},{b}").split(), strict=True))
    with pytest.raises(DataError, match="columns 3, 4"):
        read(text)
    assert read(text, columns=[3, 4]).states.tolist() == X.tolist()


@pytest.mark.filterwarnings("error")
def test_a_word_may_mark_missing_values(read):
    holed = X.copy()
    holed[5, 0] = holed[1:27, 1] = np.nan
    text = "t MM b\n" + "".join(f"{n} {a} {b}\n" for n, (a, b) in enumerate(holed)).replace("nan", "MM")
    declared = read(text, time_column="t", missing=["MM", -999])
    with pytest.warns(SPOpInfWarning, match="'MM'"):
        found = read(text, time_column="t")
    for series in (declared, found):
        np.testing.assert_array_equal(series.states, holed)
        assert series.names == ["MM", "b"]


@pytest.mark.filterwarnings("error")
def test_a_recurring_value_far_from_the_rest_is_named_but_a_switch_is_not(read):
    table = np.column_stack([X + np.array([15, 50]), 100.0 * (X[:, 0] > 0)])
    read("\n".join(" ".join(map(str, row)) for row in table))
    table[[4, 20], :2] = -200
    text = "\n".join(" ".join(map(str, row)) for row in table)
    with pytest.warns(SPOpInfWarning, match="--missing=-200"):
        read(text)
    assert read(text, missing=-200).states.isnan().sum(0).tolist() == [2, 2, 0]

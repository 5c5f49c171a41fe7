import datetime
import random
import warnings

import numpy as np
import pandas as pd
import pytest

from torch_spopinf import DataError, SPOpInfWarning, read_series
from torch_spopinf.data.readers.text import table

pytestmark = pytest.mark.filterwarnings("error::torch_spopinf.SPOpInfWarning")

NAN = float("nan")
CLEAN = "x,y\n1.5,-2\n0.25,1200.5\n-3,4.75\n"
VALUES = [[1.5, -2], [0.25, 1200.5], [-3, 4.75]]


FORMS = {
    "clean": CLEAN,
    "semicolons": CLEAN.replace(",", ";"),
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", " | "),
    "spaces": CLEAN.replace(",", "    "),
    "tabs that align": "x\ty\n1.5\t\t-2\n0.25\t1200.5\n-3 \t\t4.75\n",
    "tabs and spaces": "x y\n1.5 -2\t\n0.25 1200.5\t\n-3 4.75\t\n",
    "comma and space": CLEAN.replace(",", ", "),
    "decimal commas, semicolons": CLEAN.replace(",", ";").replace(".", ","),
    "decimal commas, spaces": CLEAN.replace(",", " ").replace(".", ","),
    "decimal commas, quotes": 'x,y\n"1,5",-2\n"0,25","1200,5"\n-3,"4,75"\n',
    "thousands commas": CLEAN.replace("1200.5", '"1,200.5"'),
    "thousands points": "x;y\n1,5;-2\n0,25;1.200,5\n-3;4,75\n",
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 without a mark": CLEAN.encode("utf-16-be"),
    "utf-32": CLEAN.encode("utf-32"),
    "cp1252": ("Größe in °C\n" + CLEAN).encode("cp1252"),
    "shift-jis": ("測定データ\n" + CLEAN).encode("shift-jis"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "titles": "Run 7, 12 March 2024\nRate,100\n\n" + CLEAN,
    "padded title": "Report,\n,\n" + CLEAN,
    "comments": "# made by hand; 1 2 3\n" + CLEAN.replace("-2\n", "-2  # odd\n% later\n"),
    "header in a comment": "# " + CLEAN.replace(",", " "),
    "units": CLEAN.replace("y\n", "y\n[m],m/s\n"),
    "absent units": CLEAN.replace("y\n", "y\n-,-\n"),
    "markdown": "| x | y |\n|---|---|\n| 1.5 | -2 |\n| 0.25 | 1200.5 |\n| -3 | 4.75 |\n",
    "excel hint": "sep=;\n" + CLEAN.replace(",", ";"),
    "empty rows": CLEAN.replace("\n", "\n\n  \n") + ",\n,\n",
    "footer": CLEAN + "End of export\n",
    "trailing separator": CLEAN.replace("\n", ",\n"),
    "fortran": "x y\n0.15D+01 -2.d0\n2.5-001 1.2005E+003\n-.3Q1 +4.75\n",
    "typographic minus": CLEAN.replace("-", "−"),
    "text columns": 'site,x,y,note\nA,1.5,-2,"a, b"\nB,0.25,1200.5,"two\nlines"\nC,-3,4.75,a 5" pipe\n',
    "ditto marks": 'x,note,y\n1.5,ok,-2\n0.25,",1200.5\n-3,",4.75\n',
    "labels of several words": "x y note\n1.5 -2 ok\n0.25 1200.5 not so good\n-3 4.75 ok\n",
    "pandas": pd.DataFrame(VALUES, columns=["x", "y"]).to_csv(),
    "r": '"x" "y"\n"1" 1.5 -2\n"2" 0.25 1200.5\n"3" -3 4.75\n',
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_clean_numbers(read, form):
    series = read(FORMS[form])
    assert (series.states.tolist(), series.names, series.times) == (VALUES, ["x", "y"], None)


@pytest.mark.parametrize(
    ("content", "flag", "options", "values"),
    [
        ("1,5\n2,25\n", "--decimal", {"decimal": ","}, [[1.5], [2.25]]),
        ("1,5\n2,25\n", "--delimiter", {"delimiter": ","}, [[1, 5], [2, 25]]),
        ("1,234;5\n2,345;6\n", "--decimal", {"decimal": ","}, [[1.234, 5], [2.345, 6]]),
        ("1,234;5\n2,345;6\n", "--decimal", {"decimal": "."}, [[1234, 5], [2345, 6]]),
        ("1.234;5\n987;6\n", "--decimal", {"decimal": ","}, [[1234, 5], [987, 6]]),
        ("0,1,2\n0.5,1.5,2.5\n", "--header", {"header": True}, [[0.5, 1.5, 2.5]]),
        ("0,1,2\n0.5,1.5,2.5\n", "--no-header", {"header": False}, [[0, 1, 2], [0.5, 1.5, 2.5]]),
        ("t,0.1\n1,2.5\n2,3.5\n", "--header", {"header": True}, [[1, 2.5], [2, 3.5]]),
        ("2\n1.5 2\n3 4\n", "--skip-rows", {"skip_rows": 1}, [[1.5, 2], [3, 4]]),
    ],
)
def test_an_ambiguous_file_names_the_flag_that_settles_it(read, content, flag, options, values):
    with pytest.raises(DataError, match=flag):
        read(content)
    assert read(content, **options).states.tolist() == values


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN.replace("1.5", "about 1.5"), "line 2, column 0"),
        (CLEAN.replace("0.25", "1_0"), "line 3, column 0"),
        (CLEAN + "7\n", "line 5 has 1 cells"),
        (CLEAN.replace("-2", "-2,9"), "line 2 has 3 cells"),
        (CLEAN + CLEAN, "line 5"),
        ("1 2 ok\n3 ok\n5 6 ok\n", "line 2"),
        ("1.5;2,5\n3.5;4,5\n", "mixes decimal"),
        ("x,y\n", "no numbers"),
        ("", "empty"),
        (bytes(range(256)) * 4, "neither text"),
    ],
)
def test_a_faulty_file_is_refused_with_the_place(read, content, message):
    with pytest.raises(DataError, match=message):
        read(content)


@pytest.mark.parametrize(
    ("content", "message", "values"),
    [
        ("n,x\na,1\nb,2\nTotal,3\n", "summary", [[1], [2]]),
        ("x,share\n1,5%\n2,6%\n", "share", [[1], [2]]),
        ("x,id\n1,A\n2,7\n3,B\n", "id", [[1], [2], [3]]),
        ("1\n\n2\n", "line 2", [[1], [2]]),
        ("1 2\n#3 4\n5 6\n", "line 2", [[1, 2], [5, 6]]),
        ("1\n-999\n2\n", "--missing", [[1], [-999], [2]]),
        ("Größe\n1\n".encode("cp1252"), "--encoding", [[1]]),
    ],
)
def test_a_guess_comes_with_a_warning(read, content, message, values):
    with pytest.warns(SPOpInfWarning, match=message):
        assert read(content).states.tolist() == values


def test_missing_values_become_nan(read):
    series = read("x,y\n,1\n#N/A,NaN\n,\n1.E36,n/a\n-99.9,2\n3,4\n", missing=-99.9)
    np.testing.assert_array_equal(series.states, [[NAN, 1], [NAN, NAN], [NAN, NAN], [NAN, NAN], [NAN, 2], [3, 4]])


def test_data_that_are_huge_throughout_are_not_markers(read):
    np.testing.assert_array_equal(read("2e22\n3e22\n1e36\n5e22\n").states, [[2e22], [3e22], [NAN], [5e22]])


@pytest.mark.parametrize(
    "pattern",
    [
        *("%Y-%m-%d", "%Y/%m/%d", "%d/%m/%Y", "%m/%d/%y", "%d.%m.%Y", "%d %b %Y", '"%B %d, %Y"', "%Y%m%d"),
        *("%Y-%m-%dT%H:%M:%SZ", "%d.%m.%Y %H:%M", "%m/%d/%Y %I:%M %p", "%Y-%m-%d,%H:%M"),
    ],
)
def test_dates_become_days(read, pattern):
    step = 1.5 if ":" in pattern else 1
    dates = [datetime.datetime(2023, 12, 30) + datetime.timedelta(step * n) for n in range(4)]
    series = read("".join(f"{date:{pattern}},{n}.5\n" for n, date in enumerate(dates)), time_column=0)
    assert series.times.tolist() == [19721 + step * n for n in range(4)]
    assert series.states.tolist() == [[0.5], [1.5], [2.5], [3.5]]


def test_dates_across_a_change_of_zone_and_in_parts(read):
    assert read("2024-03-30T12:00+01:00,1\n2024-03-31T13:00+02:00,2\n").times.diff().tolist() == [1]
    spaced = read("date x\n2024-01-01 00:00 1\n2024-01-01 06:00 2\n", time_column="date")
    assert (spaced.times.diff().tolist(), spaced.names) == ([0.25], ["x"])
    assert read("2024 2 28 1.5\n2024 3 1 2.5\n", time_column=[0, 1, 2]).times.diff().tolist() == [2]
    assert read("2024-01,1.5\n2024-02,2\n2024-03,2\n", time_column=0).times.diff().tolist() == [31, 29]


def test_ambiguous_dates_need_a_format(read):
    content = "01/02/2024,1.5\n01/03/2024,2.5\n"
    for options in ({}, {"time_column": 0}):
        with pytest.raises(DataError, match="--date-format"):
            read(content, **options)
    assert read(content, time_column=0, date_format="%d/%m/%Y").times.diff().tolist() == [29]


def test_stamps_are_not_altered(read):
    assert read("1000.33,1\n1000.67,2\n1001.00,3\n", time_column=0).times.tolist() == [1000.33, 1000.67, 1001.0]


@pytest.mark.parametrize("columns", [["c", "a"], [3, 1], "C,a", "3,1", [-1, "1"]])
def test_columns_by_name_or_index(read, columns):
    series = read("t,a,b,c\n0,1,oops,3\n1,4,5,6\n", columns=columns, time_column="t")
    assert (series.states.tolist(), series.names, series.times.tolist()) == ([[3, 1], [6, 4]], ["c", "a"], [0, 1])


@pytest.mark.parametrize(("columns", "message"), [("z", "x, y"), (2, "0 to 1"), ([0, "x"], "twice"), (1.5, "indices")])
def test_bad_choices(read, columns, message):
    with pytest.raises(DataError, match=message):
        read(CLEAN, columns=columns)


def test_names_are_distinct_plain_text(read):
    assert read("\x1b[31ma\x1b[0m,b,b,$c$\n1,2,3,4.5\n").names == ["a", "b_1", "b_2", "$c$"]


def test_transposed_text_has_its_names_in_the_first_column(read):
    series = read("A title\nt,0,1,2\nx,1.5,0.25,-3\ny,-2,1200.5,4.75\n", transpose=True, time_column="t")
    assert (series.states.tolist(), series.names, series.times.tolist()) == (VALUES, ["x", "y"], [0, 1, 2])


@pytest.mark.parametrize("seed", range(100))
def test_random_tables_in_random_dialects_read_back_exactly(read, monkeypatch, seed):
    monkeypatch.setattr(table, "_CHUNK_CELLS", 1)
    pick = random.Random(seed)
    delimiter = pick.choice([",", ", ", ";", "\t", "|", " ", "   "])
    decimal = "." if "," in delimiter else pick.choice(".,")
    style = pick.choice([repr, "{:.17e}".format, lambda value: f"{value:+.17E}".replace("E", "D")])
    gap = pick.choice(["NaN", "NA", "1e36"] + [""] * (delimiter in ",;"))
    rng = np.random.default_rng(seed)
    values = rng.normal(size=(pick.randint(3, 150), pick.randint(2, 6))) * 10.0 ** pick.randint(-12, 12)
    values[1:-1, 1:][rng.random(values[1:-1, 1:].shape) < pick.choice([0, 0.1])] = NAN
    names = pick.sample(["u", "v2", "Nino34", "wind_x", "RMM1", "höhe", "a.b"], values.shape[1])

    rows = [[gap if np.isnan(x) else style(x).replace(".", decimal) for x in row] for row in values.tolist()]
    header = pick.random() < 0.7
    rows = [list(names)] * header + rows
    for label in pick.sample(["station", "2024-05-17"], pick.randint(0, 2)):
        place = pick.randint(0, len(rows[0]))
        rows = [[*row[:place], "note" if header and not n else label, *row[place:]] for n, row in enumerate(rows)]
    quote = pick.choice(["{}", "{}", '"{}"'])
    lines = [delimiter.join(map(quote.format, row)) for row in rows]
    for _ in range(pick.randint(0, 3)):
        lines.insert(pick.randint(header, len(lines)), pick.choice(["", "  ", "#"]))
    titles = ["Mesures à 20 °C; essai 3, voie 2 du banc principal de la salle", "# 1, 2, 3", ""]
    text = pick.choice(["\n", "\r\n", "\r"]).join(pick.sample(titles, pick.randint(0, 3) * header) + lines)

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*cp1252")
        series = read(text.encode(pick.choice(["utf-8", "utf-8-sig", "utf-16", "cp1252"])))
    np.testing.assert_array_equal(series.states, values)
    assert series.names == (names if header else None)


@pytest.mark.parametrize(("name", "rows"), [("rmm.74toRealtime.txt", 17712), ("rmm_with_header_2016.txt", 15263)])
def test_mjo_files(public_data, name, rows):
    path = public_data / "mjo_rmm" / name
    series = read_series(path, [3, 4], time_column=[0, 1, 2])
    expected = np.loadtxt(path, usecols=(3, 4), skiprows=2 * ("header" in name))
    np.testing.assert_array_equal(series.states, np.where(expected > 1e35, NAN, expected))
    assert series.states.isnan().any(1).sum() == 290
    assert series.times.diff().tolist() == [1] * (rows - 1)
    assert series.names == (["RMM1", "RMM2"] if "header" in name else None)

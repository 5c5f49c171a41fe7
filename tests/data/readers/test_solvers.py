"""Files in the forms that OpenFOAM and Tecplot write, restarts, and tables of several members."""

import numpy as np
import pytest

from torch_spopinf import DataError, SPOpInfWarning

pytestmark = pytest.mark.filterwarnings("error::torch_spopinf.SPOpInfWarning")

TIMES = [0.1, 0.2, 0.3]
PROBES = "# Probe 0 (0.1 0 0)\n# Probe 1 (0.2 0 0)\n"


def xyz(*stems):
    return [f"{stem}_{axis}" for stem in stems for axis in "xyz"]


TWO, VECTORS = ["probe0", "probe1"], "({} {} {})\t({} {} {})"
FOAM = {
    "probes": (PROBES + "#   Probe    0    1\n#    Time", "{}   {}", TWO),
    "probes in one line": (PROBES + "# Time   0    1", "{}   {}", TWO),
    "probes by coordinates": ("#   x   0.1   0.2\n#   y   0   0\n#   z   0   0\n#  Time", "{}   {}", TWO),
    "vector probes": (PROBES + "#   Probe    0    1\n#    Time", VECTORS, xyz(*TWO)),
    "a tensor probe": (
        "# Probe 0 (0 0 0)\n# Time",
        "({} {} {} {} {} {})",
        [f"probe0_{pair}" for pair in ("xx", "xy", "xz", "yy", "yz", "zz")],
    ),
    "nested forces": (
        "# Forces\n# CofR : (0 0 0)\n# Time  \tforces(pressure viscous) moment(pressure viscous)",
        f"({VECTORS}) ({VECTORS})",
        xyz("forces_pressure", "forces_viscous", "moment_pressure", "moment_viscous"),
    ),
    "forces with commas": (
        "# Time\tforces(pressure, viscous) moment(pressure, viscous)",
        f"(({VECTORS}) ({VECTORS}))",
        xyz("forces_pressure", "forces_viscous", "moment_pressure", "moment_viscous"),
    ),
    "commas throughout": (
        "# Time\tforces(pressure, viscous) moment(pressure, viscous)",
        "((({},{},{}),({},{},{})),(({},{},{}),({},{},{})))",
        xyz("forces_pressure", "forces_viscous", "moment_pressure", "moment_viscous"),
    ),
    "named components": (
        "# Force\n#\n# Time   \t(total_x total_y total_z)\t(viscous_x viscous_y viscous_z)",
        VECTORS,
        xyz("total", "viscous"),
    ),
    "no brackets": ("# Force\n#\n# Time   \ttotal_x total_y total_z", "{} {} {}", xyz("total")),
    "coefficients": ("# Force coefficients\n# magUInf : 1\n# Time  \tCd  \tCl(f)", "{}\t{}", ["Cd", "Cl(f)"]),
    "field values": (
        "# Faces : 20\n# Time  \tsum(phi)\tareaAverage(U)",
        "{}\t({} {} {})",
        ["sum(phi)", *xyz("areaAverage(U)")],
    ),
    "residuals": ("# Solver information\n# Time  \tp_solver\tp_initial\tp_converged", "GAMG\t{}\ttrue", ["p_initial"]),
}


@pytest.mark.parametrize("time_column", [None, 0, "0", "Time"])
@pytest.mark.parametrize("form", FOAM)
def test_openfoam(read, form, time_column):
    header, row, names = FOAM[form]
    values = np.random.default_rng(0).normal(size=(3, len(names)))
    rows = "".join(f"  {time}\t{row.format(*state)}\n" for time, state in zip(TIMES, values, strict=True))
    series = read(f"{header}\n{rows}", time_column=time_column)
    assert (series.states.tolist(), series.names, series.times.tolist()) == (values.tolist(), names, TIMES)


def test_a_probe_outside_the_mesh_and_an_unfinished_row_are_left_out(read):
    with pytest.warns(SPOpInfWarning, match="probe1"):
        assert read(PROBES + "# Time\n1 5 -1e+300\n2 6 -1e+300\n").states.tolist() == [[5], [6]]
    with pytest.warns(SPOpInfWarning, match="line 5"):
        assert read("# Probe 0 (0 0 0)\n# Time\n1 (1 2 3)\n2 (4 5 6)\n3 (7 8 9").times.tolist() == [1, 2]


POINTS = "0.1 1 -4\n0.2 2 5\n0.3 2 6\n"
TECPLOT = {
    "plain": 'TITLE = "test"\nVARIABLES = "t" "lift" "drag"\nZONE T="run"\n' + POINTS,
    "one line of header": 'TITLE="a", VARIABLES="t","lift","drag"\n' + POINTS,
    "no zone or quotes": "variables=t,lift,drag\n" + POINTS,
    "commas": 'TITLE = "a"\nVARIABLES = "t","lift","drag"\nZONE T= "x"\n' + POINTS.replace(" ", ", "),
    "a name a line": 'VARIABLES = "t"\n"lift"\n"drag"\nZONE T="a"\n STRANDID=0, SOLUTIONTIME=0\n I=3, J=1, K=1, '
    "ZONETYPE=Ordered\n DATAPACKING=POINT\n DT=(SINGLE SINGLE SINGLE )\n" + POINTS,
    "blocks": "# by hand\nVARIABLES = t lift drag\nZONE I=3, DATAPACKING=BLOCK\n0.1 0.2 0.3 1\n2*2 -4 5 6\n",
    "wrapped rows": "VARIABLES = t lift drag\nZONE F=POINT\n0.1 1\n-4\n0.2 2\n5\n0.3 2\n6\n",
    "zones that go on": "VARIABLES = t lift drag\nZONE\n" + POINTS.replace("0.3", "ZONE\n0.3"),
    "a zone a time": "VARIABLES = lift drag\n"
    + "".join(f"ZONE SOLUTIONTIME={line[:3]}\n{line[4:]}\n" for line in POINTS.splitlines()),
}


@pytest.mark.parametrize("form", TECPLOT)
def test_tecplot(read, form):
    series = read(TECPLOT[form])
    assert series.states.tolist() == [[1, -4], [2, 5], [2, 6]]
    assert (series.names, series.times.tolist()) == (["lift", "drag"], TIMES)


def test_tecplot_zones_over_one_time_are_members(read):
    assert read(f"VARIABLES = t lift drag\nZONE\n{POINTS}ZONE\n{POINTS}").states.shape == (3, 2, 2)


@pytest.mark.parametrize(
    ("rest", "message"),
    [("ZONE I=3, J=2\n" + 2 * POINTS, "line 2 is a field"), ("0.1 1\n0.2 2\n0.3 3\n", "line 3")],
)
def test_tecplot_that_is_no_series_is_refused(read, rest, message):
    with pytest.raises(DataError, match=message):
        read(f"VARIABLES = t lift drag\n{rest}")


def test_fluent_names_its_columns_in_brackets(read):
    report = '"cl-rfile"\n"Time Step" "cl etc.."\n("Time Step" "cl" "flow-time")\n1 0.5 0.01\n2 0.6 0.02\n'
    assert read(report, time_column="flow-time").names == ["Time Step", "cl"]


def stamped(times):
    return "t,row\n" + "".join(f"{time},{row}\n" for row, time in enumerate(times))


@pytest.mark.parametrize("resumed", [9, 6])
def test_a_restart_keeps_the_later_rows(read, resumed):
    with pytest.warns(SPOpInfWarning, match=f"line 12.*left out the {10 - resumed} "):
        series = read(stamped([*range(10), *range(resumed, 15)]), time_column="t")
    assert series.times.tolist() == list(range(15))
    assert series.states[:, 0].tolist() == [*range(resumed), *range(10, 25 - resumed)]


@pytest.mark.parametrize(
    "times",
    [
        [*range(10), *range(10)],
        [*range(20), 2, *range(21, 40)],
        [*range(10), 5],
        [n // 2 for n in range(40)],
        [f"2024-10-27 {hour:02}:00" for hour in (0, 1, 2, 2, 3, 4)],
    ],
    ids=["another run", "a mistyped stamp", "a stray last row", "too few digits", "the end of summer time"],
)
def test_other_disorder_loses_no_row(read, times):
    assert len(read(stamped(times), time_column="t").states) == len(times)


def test_any_column_can_name_the_member(read):
    series = read("run,t,x\nb,0,1\na,0,4\nb,1,2\na,1,5\nb,2,3\n", time_column="t", member_column="run")
    np.testing.assert_array_equal(series.states[..., 0], [[1, 4], [2, 5], [3, np.nan]])
    assert (series.names, series.times.tolist()) == (["x"], [0, 1, 2])
    with pytest.raises(DataError, match="different time stamps"):
        read("run,t,x\n1,0,1\n1,2,2\n2,1,4\n2,3,5\n", time_column="t", member_column="run")

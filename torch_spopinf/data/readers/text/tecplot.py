"""Tecplot's ASCII files of ordered line data: ``VARIABLES``, then zones of values, by point or in blocks."""

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import islice, pairwise

import numpy as np

from torch_spopinf._limits import require_memory
from torch_spopinf.data.readers.request import WHITESPACE
from torch_spopinf.data.readers.selection import plain
from torch_spopinf.data.readers.series import MeshError
from torch_spopinf.data.readers.text.layout import Table
from torch_spopinf.data.readers.text.rows import Rows
from torch_spopinf.errors import DataError, warn

_VARIABLES = re.compile(r'\s*(TITLE\s*=\s*"[^"]*"[\s,]*)?VARIABLES\s*=', re.IGNORECASE)
_ZONE = re.compile(r"\s*ZONE\b", re.IGNORECASE)
_RECORD = re.compile(r"\s*(TITLE|FILETYPE|VARIABLES|ZONE|TEXT|GEOMETRY|CUSTOMLABELS|\w*AUXDATA)\b", re.IGNORECASE)
_NEXT_RECORD = re.compile(r'"[^"]*"|(?<=[\s,])(ZONE(?=\s+\w+\s*=)|\w*AUXDATA\b)', re.IGNORECASE)
_VALUES = re.compile(r"\s*([-+]?\.?\d|[-+]?(nan|inf)\b)", re.IGNORECASE)
_NAME = re.compile(r""""([^"]*)"|'([^']*)'|([^\s,\\]+)""")
_SETTING = re.compile(r'(\w+)\s*=\s*("[^"]*"|\([^)]*\)|[^\s,]+)')
_REPEAT = re.compile(r"(\d+)\*(\S+)")
_CLOCK = re.compile(r"(t|(?i:(solution ?|flow-)?time))\s*([\[(].*)?")  # T is as often a temperature
_OPENING_LINES = 50  # within which the variables are named


@dataclass
class _Zone:
    line: int
    record: str = ""
    cells: list[str] = field(default_factory=list)
    lines: list[int] = field(default_factory=list)  # of each cell

    @property
    def settings(self) -> dict[str, str]:
        return {key.upper(): value.upper() for key, value in _SETTING.findall(self.record)}


def find_tecplot(lines: list[str], mesh: bool = False) -> Table | None:
    """Return the table of all zones, or None if the lines are not Tecplot's. With `mesh`, its rows are points."""
    opening = list(islice((line for line in lines if _has_content(line)), _OPENING_LINES))
    if not opening or not _RECORD.match(opening[0]) or not any(map(_VARIABLES.match, opening)):
        return None
    names, zones = _parse(lines)
    if not names or not zones:
        raise DataError("It has a header but no rows of data.")
    points = [_points(zone, len(names), mesh) for zone in zones]
    cells, numbers = [row for rows in points for row, _ in rows], [line for rows in points for _, line in rows]
    clock = next((column for column, name in enumerate(names) if _CLOCK.fullmatch(name)), None)
    times = [zone.settings.get("SOLUTIONTIME", "") for zone in zones]
    if clock is None and (mesh or len(set(times)) > 1) and all(times):
        if len(cells) > len(zones) and not mesh:
            raise _mesh(zones[0])
        cells = [f"{row} {time}" for row, time in zip(cells, times, strict=True)]
        names, clock = [*names, "SolutionTime"], len(names)
    labels = np.repeat(np.arange(len(zones)), list(map(len, points))) if 1 < len(zones) < len(cells) else None
    labels = None if mesh else labels
    return Table(Rows(cells, numbers, WHITESPACE), len(names), list(range(len(names))), names, clock, labels)


def _has_content(line: str) -> bool:
    return line.lstrip()[:1] not in ("", "#")


def _records_apart(lines: list[str]) -> Iterator[tuple[int, str]]:
    """Yield the lines with their numbers, cut wherever a further record begins within one."""
    for number, line in enumerate(lines, 1):
        if _has_content(line):
            cuts = [match.start() for match in _NEXT_RECORD.finditer(line) if match[1]] if "=" in line else []
            yield from ((number, line[start:stop]) for start, stop in pairwise([0, *cuts, len(line)]))


def _parse(lines: list[str]) -> tuple[list[str], list[_Zone]]:
    """Return the variables' names and the zones that hold values. A record goes on until the next begins."""
    variables, record, zones = "", "", [_Zone(1)]
    for number, line in _records_apart(lines):
        if opened := _RECORD.match(line):
            record = opened[1].upper()
        if _ZONE.match(line):
            zones.append(_Zone(number, line))
        elif named := _VARIABLES.match(line):
            variables, record = line[named.end() :], "VARIABLES"
        elif record in ("TEXT", "GEOMETRY"):  # annotations, which may hold numbers of their own
            continue
        elif _VALUES.match(line) or (zones[-1].cells and not opened and record == "VALUES"):
            cells, record = _cells(line), "VALUES"
            zones[-1].cells += cells
            zones[-1].lines += [number] * len(cells)
        elif record == "VARIABLES":
            variables += f" {line}"
        else:
            zones[-1].record += f" {line}"
    return [plain("".join(name)) for name in _NAME.findall(variables)], [zone for zone in zones if zone.cells]


def _cells(line: str) -> list[str]:
    cells = line.partition("#")[0].replace(",", " ").split()
    if "*" not in line:
        return cells
    runs = [(int(run[1]), run[2]) if (run := _REPEAT.fullmatch(cell)) else (1, cell) for cell in cells]  # 3*0.5
    require_memory(64.0 * sum(count for count, _ in runs), "Expanding its repeated values", "Save it as .npy.")
    return [cell for count, cell in runs for _ in range(count)]


def _points(zone: _Zone, width: int, mesh: bool) -> list[tuple[str, int]]:
    """Return each point's values as a line of text, with the number of the line on which they begin."""
    settings = zone.settings
    extents = [settings[axis] for axis in "IJK" if settings.get(axis, "1") != "1"]
    packing = settings.get("DATAPACKING") or settings.get("F", "POINT")
    if packing.startswith("FE") or settings.get("ZONETYPE", "").startswith("FE"):
        raise DataError(
            f"The zone at line {zone.line} is a field on a mesh of finite elements, which is not read. "
            "Save the snapshots as tables of points, or as one .npy or NetCDF file."
        )
    if len(extents) > 1:
        if not mesh:
            raise _mesh(zone)
        extents = [str(math.prod(map(int, extents)))]
    if settings.keys() & {"VARSHARELIST", "PASSIVEVARLIST", "D"}:
        raise DataError(f"The zone at line {zone.line} omits shared or passive variables. Save it with all of them.")
    count, spare = divmod(len(zone.cells), width)
    if packing == "BLOCK":
        if spare or extents not in ([], [str(count)]):
            raise DataError(f"The zone at line {zone.line} does not hold the values that it declares. Save it again.")
        return [(" ".join(zone.cells[point::count]), zone.lines[point]) for point in range(count)]
    starts = range(0, len(zone.cells), width)
    for start in starts[1:]:
        if zone.lines[start] == zone.lines[start - 1] and (spare or not extents):  # a row that begins within a line
            raise DataError(
                f"Its {width} variables do not match the values up to line {zone.lines[start]}. Correct it."
            )
    if spare:
        warn(f"Left out line {zone.lines[-1]}, which the solver had not finished writing.")
    return [(" ".join(zone.cells[start : start + width]), zone.lines[start]) for start in starts[:count]]


def _mesh(zone: _Zone) -> DataError:
    return MeshError(
        f"The zone at line {zone.line} is a field on a mesh, and so no record in time. Give a folder with one such "
        "file a time step, or save the snapshots as one .npy or NetCDF file."
    )

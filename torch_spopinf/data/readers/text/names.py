"""Which of the lines above a table names its columns.

It is the lowest line that has a cell for each column, and is not made of units, statistics, numbers or directives.
"""

import re

from torch_spopinf.data.readers.dates import CLOCK
from torch_spopinf.data.readers.request import WHITESPACE
from torch_spopinf.data.readers.selection import plain
from torch_spopinf.data.readers.text.cells import is_number
from torch_spopinf.data.readers.text.rows import Rows, split

_HEADER_LINES = 3  # names, units and statistics
_UNIT = re.compile(
    r"[\[(].*[\])]|.*[/°%].*|[-=]*|units?|[mµnkc]?[msgAVW]|K|h?Pa|Hz|sec|min|days?|TS|RN"
    r"|(?i:deg(rees?)? ?[CFKT]?|(volt|amp|ampere|watt|second|meter|metre)s?)"
)
_STATISTIC = re.compile(r"Avg|Smp|Tot|Min|Max|Std|WVc|")  # how a logger made each value; it leaves the time's blank
_COUNTER = re.compile(r"record|rec(ord)?[ _]?(no|num|nbr)|sequence", re.IGNORECASE)
_GUARD = re.compile(r"^'(?=[-=+@])")  # keeps a spreadsheet from taking a name for a formula


def find_names(
    above: list[str], lines: list[str], body: Rows, width: int, values: list[int]
) -> tuple[list[str] | None, tuple[int, ...]]:
    """Return the names, and the columns that the header calls a count of the rows.

    `above` are the rows before the table. `lines` are all the file's, since a comment may hold the names.
    """
    comments = _comments_above(lines, body.line_numbers[0])
    for header, surplus in ((above[-_HEADER_LINES:], False), (comments, False), (above[-_HEADER_LINES:], True)):
        fitting = [_cells(line, body, width, values, surplus) for line in header]
        # Numbers may label the columns right above them. Further up they are a setting's values.
        last = max((n for n, line in enumerate(header) if any(map(str.isalnum, line))), default=0)
        settings = [cells for cells in fitting[:last] if cells and _is_setting(cells, fitting[last], values)]
        if candidates := [cells for cells in fitting if cells and cells not in settings]:
            names = next((cells for cells in reversed(candidates) if not _describes(cells, values)), candidates[0])
            own = candidates[candidates.index(names) :]
            counters = tuple(i for i in values if any(_COUNTER.fullmatch(cells[i]) for cells in own))
            return [_GUARD.sub("", name) for name in names], counters
    return None, ()


def _comments_above(lines: list[str], line_number: int) -> list[str]:
    comments = [line.strip() for line in lines[max(0, line_number - 1 - _HEADER_LINES) : line_number - 1]]
    return [line.lstrip("#%!/ ") for line in comments if line.startswith(("#", "%", "!", "//"))]


def _is_setting(cells: list[str], lowest: list[str] | None, values: list[int]) -> bool:
    """Whether a line holds numbers, and is not joined to the table by a row of units."""
    return any(is_number(cells[column]) for column in values) and not (lowest and _describes(lowest, values))


def _describes(cells: list[str], values: list[int]) -> bool:
    """Whether a line gives units or statistics: most of its cells do, or a unit comes twice, as no name would."""
    units = [cells[column] for column in values if _UNIT.fullmatch(cells[column])]
    written = [unit for unit in units if unit]
    statistics = not cells[0] and all(map(_STATISTIC.fullmatch, cells))
    return 2 * len(units) > len(values) or len(set(written)) < len(written) or statistics


def _cells(line: str, body: Rows, width: int, values: list[int], surplus: bool) -> list[str] | None:
    """Return one cell of a line for each column, if it has those. With `surplus`, it may go on beyond the table."""
    line = re.sub(r'^\s*\((".*")\)\s*$', r"\1", line)  # Fluent puts its list of names in brackets
    splits = [split(line, body.delimiter)]
    if body.delimiter == WHITESPACE:  # names that hold spaces are set apart by commas, tabs or wider gaps
        if surplus or line.startswith("@"):  # any sentence would do; and a directive to a plotting program
            return None
        by_commas = [name.split(".  ")[0] for name in line.split(",")]
        splits = [by_commas] * (len(by_commas) > 1) + [splits[0], re.split(r"\s{2,}|\t", line.strip())]
    elif body.delimiter == "\t" and "\t" not in line:
        splits = [] if surplus else [line.split()]
    for cells in splits:
        names = [plain(cell) for cell in cells]
        if 2 * sum(map(bool, names)) <= len(values) - (names[:1] == [""]):  # a title, padded with separators
            continue
        if surplus:  # such as a column for comments, of which there are none
            words = len(names) > width and all(re.fullmatch(r"[^\W\d][^\s=]*", names[column]) for column in values)
            return names[:width] if words else None
        if len(names) >= width and not any(names[width:]):
            return names[:width]
        if len(names) == width - 1 and (clocks := [i for i, cell in enumerate(body[0]) if CLOCK.fullmatch(cell)]):
            return [*names[: clocks[0]], "", *names[clocks[0] :]]  # one name for a date and its time of day
        if values[-1] < len(names) < width:  # the last columns are text or empty
            return names + [""] * (width - len(names))
        if len(names) == width - 1 and (body[0][0] == "1" or 0 not in values) and '"' in line:  # R's row names
            return ["", *names]
    return None

"""Where the table lies among titles, headers and footers."""

import re
from dataclasses import dataclass

import numpy as np

from torch_spopinf.data.readers.dates import CLOCK
from torch_spopinf.data.readers.request import WHITESPACE
from torch_spopinf.data.readers.selection import plain
from torch_spopinf.data.readers.text.cells import Kind, kind
from torch_spopinf.data.readers.text.rows import Rows, split, usual_width
from torch_spopinf.errors import DataError, reader_option, warn

_SUMMARY = re.compile(r"(grand )?(totals?|sum|summe|gesamt|mean|average|avg|median|std|min|max):?", re.IGNORECASE)
_UNIT = re.compile(r"[\[(].*[\])]|.*[/°%].*|[-=]*|units?|[mµnkc]?[msgAVW]|K|h?Pa|Hz|sec|min|days?|deg ?[CF]?")


@dataclass(frozen=True)
class Table:
    """The rows of data, their width, the columns that hold numbers or dates, and the header's names."""

    rows: Rows
    width: int
    value_columns: list[int]
    names: list[str] | None
    clock: int | None = None  # the column of times, where the format says which
    zones: np.ndarray | None = None  # a label for each row, where the format divides them


def find_table(rows: Rows, lines: list[str], header: bool | None) -> Table:
    """Find the table in `rows`. `lines` are all the file's lines, since a comment may hold the names."""
    sample = rows.sample()
    width = usual_width(sample)
    full = [kinds for row in sample if len(row) == width and Kind.VALUE in (kinds := list(map(kind, row)))]
    columns = zip(*full, strict=True)
    values = [i for i, column in enumerate(columns) if column.count(Kind.VALUE) >= max(1, column.count(Kind.TEXT))]
    if not values:
        raise DataError(f"No column holds mostly numbers. Check the {reader_option('delimiter')}.")
    start = _first_data_row(rows, width, values, header)
    body = rows.between(start, _end_of_data(rows, start, values))
    if not len(body):
        raise DataError("It has a header but no rows of data.")
    if header is False:
        return Table(body, width, values, None)
    names = _names(rows.lines[max(0, start - 3) : start], body, width, values)
    names = names or _names(_comments_above(lines, body.line_numbers[0]), body, width, values)
    return Table(body, width, values, names)


def _first_data_row(rows: Rows, width: int, values: list[int], header: bool | None) -> int:
    start = 0  # just below the last line of prose or names
    for index in range(len(rows)):
        row = rows[index]
        kinds = [kind(row[column]) for column in values if column < len(row)]
        fits = len(row) == width or (len(row) > values[-1] and values[-1] < width - 1)
        if fits and Kind.TEXT not in kinds and Kind.VALUE in kinds:
            break
        if Kind.TEXT in map(kind, row) and not (fits and Kind.VALUE in kinds):
            start = index + 1
    else:
        raise DataError(
            f"No row is numeric throughout. Check the {reader_option('delimiter')} and {reader_option('decimal')}."
        )
    named = start > 0 and len(rows[start - 1]) == width and all(rows[start - 1])
    while start < index and not "".join(rows[start]).strip("-"):  # an empty row, a rule, or absent units
        start += 1
    if header is False or named:
        return start
    if header:
        return start + 1
    # What is left to judge is a row that mixes text and numbers, or one that merely numbers the columns.
    first = rows[start]
    if first == ["", *map(str, range(width - 1))] and width > 1:
        return start + 1
    if first == [*map(str, range(width))] and start + 1 < len(rows) and width > 2:
        if not any(cell.lstrip("-").isdecimal() for cell in rows[start + 1]):
            raise DataError(f"{rows.place(start)} may be data or may number the columns. {_say_which()}")
    elif start < index and len(last := rows[index - 1]) == width and Kind.TEXT in (kind(last[i]) for i in values):
        if all(cell.isdecimal() if kind(cell) is Kind.VALUE else not cell[:1].isdigit() for cell in last):
            return index
        raise DataError(f"{rows.place(index - 1)} mixes text and numbers, so may be names or data. {_say_which()}")
    return start


def _end_of_data(rows: Rows, start: int, values: list[int]) -> int:
    stop = len(rows)
    while stop > start:
        row = rows[stop - 1]
        kinds = [kind(row[column]) for column in values if column < len(row)]
        label = next(filter(None, row), "")
        if _SUMMARY.fullmatch(label) and not _SUMMARY.fullmatch(next(filter(None, rows[start]), "")):
            warn(f"Left out {rows.place(stop - 1)}, a summary row labelled {label!r}.")
        elif label and (kind(label) is not Kind.TEXT or (len(kinds) == len(values) and Kind.VALUE in kinds)):
            break
        elif label and len(kinds) == len(values) and Kind.TEXT not in kinds:
            break  # a labelled row whose values are all missing
        elif any(character.isdigit() for character in "".join(row)):
            warn(f"Left out {rows.place(stop - 1)} as a footnote: {rows.lines[stop - 1].strip()[:60]!r}.")
        stop -= 1
    return stop


def _comments_above(lines: list[str], line_number: int) -> list[str]:
    comments = [line.strip() for line in lines[max(0, line_number - 4) : line_number - 1]]
    return [line.lstrip("#%!/ ") for line in comments if line.startswith(("#", "%", "!", "//"))]


def _names(above: list[str], body: Rows, width: int, values: list[int]) -> list[str] | None:
    """Return the lowest line of `above` that names every column and is not a row of units."""
    candidates = [names for line in above if (names := _as_names(line, body, width, values))]
    for names in reversed(candidates):
        if 2 * sum(bool(_UNIT.fullmatch(names[column])) for column in values) <= len(values):
            return names
    return candidates[0] if candidates else None


def _as_names(line: str, body: Rows, width: int, values: list[int]) -> list[str] | None:
    line = re.sub(r'^\s*\((".*")\)\s*$', r"\1", line)  # Fluent puts its list of names in brackets
    splits = [split(line, body.delimiter)]
    if body.delimiter == WHITESPACE:  # names that hold spaces are set apart by commas, tabs or wider gaps
        by_commas = [name.split(".  ")[0] for name in line.split(",")]
        splits = [by_commas] * (len(by_commas) > 1) + [splits[0], re.split(r"\s{2,}|\t", line.strip())]
    elif body.delimiter == "\t" and "\t" not in line:
        splits = [line.split()]
    for cells in splits:
        names = [plain(cell) for cell in cells]
        if 2 * sum(map(bool, names)) <= len(values) - (names[:1] == [""]):  # a title, padded with separators
            continue
        if len(names) >= width and not any(names[width:]):
            return names[:width]
        if len(names) == width - 1 and (clocks := [i for i, cell in enumerate(body[0]) if CLOCK.fullmatch(cell)]):
            return [*names[: clocks[0]], "", *names[clocks[0] :]]  # one name for a date and its time of day
        if values[-1] < len(names) < width:  # the last columns are text or empty
            return names + [""] * (width - len(names))
        if len(names) == width - 1 and (body[0][0] == "1" or 0 not in values) and '"' in line:  # R's row names
            return ["", *names]
    return None


def _say_which() -> str:
    return f"Say which: {reader_option('header', True)} or {reader_option('header', False)}."

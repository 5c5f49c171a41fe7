"""Where the table lies among titles, headers and footers."""

import re
from dataclasses import dataclass

import numpy as np

from torch_spopinf.data.readers.text.cells import CellKind, kind
from torch_spopinf.data.readers.text.names import find_names
from torch_spopinf.data.readers.text.rows import Rows, usual_width
from torch_spopinf.errors import DataError, reader_option, warn

_SUMMARY = re.compile(r"(grand )?(totals?|sum|summe|gesamt|mean|average|avg|median|std|min|max):?", re.IGNORECASE)


@dataclass(frozen=True)
class Table:
    """The rows of data, their width, the columns that hold numbers or dates, and the header's names."""

    rows: Rows
    width: int
    value_columns: list[int]
    names: list[str] | None
    clock: int | None = None  # the column of times, where the format says which
    zones: np.ndarray | None = None  # a label for each row, where the format divides them
    counters: tuple[int, ...] = ()  # the columns that the header calls a count of the rows


def find_table(rows: Rows, lines: list[str], header: bool | None) -> Table:
    """Find the table in `rows`. `lines` are all the file's lines, since a comment may hold the names."""
    sample = rows.sample()
    width = usual_width(sample)
    full = [kinds for row in sample if len(row) == width and CellKind.VALUE in (kinds := list(map(kind, row)))]
    columns = zip(*full, strict=True)
    values = [
        i for i, column in enumerate(columns) if column.count(CellKind.VALUE) >= max(1, column.count(CellKind.TEXT))
    ]
    if not values:
        raise DataError(f"No column holds mostly numbers. Check the {reader_option('delimiter')}.")
    start = _first_data_row(rows, width, values, header)
    body = rows.between(start, _end_of_data(rows, start, _start_of_report(rows, start, width, values), values))
    if not len(body):
        raise DataError("It has a header but no rows of data.")
    if header is False:
        return Table(body, width, values, None)
    names, counters = find_names(rows.lines[:start], lines, body, width, values)
    return Table(body, width, values, names, counters=counters)


def _first_data_row(rows: Rows, width: int, values: list[int], header: bool | None) -> int:
    start = 0  # just below the last line of prose or names
    for index in range(len(rows)):
        row = rows[index]
        kinds = [kind(row[column]) for column in values if column < len(row)]
        fits = len(row) == width or (len(row) > values[-1] and values[-1] < width - 1)
        if fits and CellKind.TEXT not in kinds and CellKind.VALUE in kinds:
            break
        if CellKind.TEXT in map(kind, row) and not (fits and CellKind.VALUE in kinds):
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
    elif start < index and len(last := rows[index - 1]) == width and CellKind.TEXT in (kind(last[i]) for i in values):
        if all(cell.isdecimal() if kind(cell) is CellKind.VALUE else not cell[:1].isdigit() for cell in last):
            return index
        raise DataError(f"{rows.place(index - 1)} mixes text and numbers, so may be names or data. {_say_which()}")
    return start


def _start_of_report(rows: Rows, start: int, width: int, values: list[int]) -> int:
    """Return where a closing report begins: lines with words among their numbers, of which the first is prose."""
    stop = len(rows)
    while stop > start and CellKind.TEXT in (kind(cell) for i, cell in enumerate(rows[stop - 1]) if i in values):
        stop -= 1
    if not start < stop < len(rows) - 1 or 0 not in values:
        return len(rows)
    if len(rows[stop]) == width or kind(rows[stop][0]) is not CellKind.TEXT or _SUMMARY.fullmatch(rows[stop][0]):
        return len(rows)
    if any(map(str.isdigit, "".join(rows.lines[stop:]))):
        warn(f"Left out all from {rows.place(stop)} on as a footnote: {rows.lines[stop].strip()[:60]!r}.")
    return stop


def _end_of_data(rows: Rows, start: int, stop: int, values: list[int]) -> int:
    while stop > start:
        row = rows[stop - 1]
        kinds = [kind(row[column]) for column in values if column < len(row)]
        label = next(filter(None, row), "")
        if _SUMMARY.fullmatch(label) and not _SUMMARY.fullmatch(next(filter(None, rows[start]), "")):
            warn(f"Left out {rows.place(stop - 1)}, a summary row labelled {label!r}.")
        elif label and (kind(label) is not CellKind.TEXT or (len(kinds) == len(values) and CellKind.VALUE in kinds)):
            break
        elif label and len(kinds) == len(values) and CellKind.TEXT not in kinds:
            break  # a labelled row whose values are all missing
        elif any(character.isdigit() for character in "".join(row)):
            warn(f"Left out {rows.place(stop - 1)} as a footnote: {rows.lines[stop - 1].strip()[:60]!r}.")
        stop -= 1
    return stop


def _say_which() -> str:
    return f"Say which: {reader_option('header', True)} or {reader_option('header', False)}."

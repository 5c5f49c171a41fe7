"""From a table's cells to states, times and names."""

import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import chain

import numpy as np

from torch_spopinf.data.readers.dates import CLOCK, DATE, ParsedTimes, StampError, numeric_times, parse_dates
from torch_spopinf.data.readers.members import member_index, members_clock
from torch_spopinf.data.readers.request import Request
from torch_spopinf.data.readers.selection import chosen_names, label, listing, select
from torch_spopinf.data.readers.series import Arrays, Places
from torch_spopinf.data.readers.text.cells import CellKind, decimal_mark, is_missing, is_number, kind, numbers
from torch_spopinf.data.readers.text.layout import Table
from torch_spopinf.data.readers.text.rows import Rows, split
from torch_spopinf.data.readers.text.serial_dates import as_serial_dates, find_numbered_dates
from torch_spopinf.data.readers.text.words import WordError
from torch_spopinf.errors import DataError, reader_option, warn

_CHUNK_CELLS = 200_000
_LONG = 0.8  # distinct times for each row, below which a table may be a long one
_NEARLY_A_NUMBER = re.compile(r"[-+(<>~$€£ ]*[.,]?\d.*")


def read_table(table: Table, lines: list[str], request: Request) -> Arrays:
    """Return the states ``(time, r)``, times and names of a table. `lines` are all its file's."""
    sample = list(zip(*(row for row in table.rows.sample() if len(row) == table.width), strict=True))
    sample = sample or [()] * table.width
    dated = [i for i in table.value_columns if any(DATE.fullmatch(cell) and not is_number(cell) for cell in sample[i])]
    member = member_index(request, table.names, table.width)
    asked = [] if request.chosen_columns is None else select(request.chosen_columns, table.names, table.width)
    stamps = _time_columns(table, sample, dated, asked, member, request)
    chosen = asked or sorted(set(range(table.width)) - {*stamps, *dated, member})

    as_dates = bool(request.date_format) or not all(i in table.value_columns and i not in dated for i in stamps)
    numeric = chosen if as_dates else chosen + stamps
    evidence = (sample[column] for column in sorted(set(numeric).intersection(table.value_columns)))
    decimal = request.decimal or decimal_mark(evidence, table.rows.delimiter)
    values, first_text, dates = _read_columns(table, numeric, stamps if as_dates else [], decimal)

    for position, column in enumerate(numeric):
        needed = asked or position >= len(chosen) or (column in table.value_columns and _has_numbers(values, position))
        if needed and column in first_text:
            sound = [other for other in chosen if other in table.value_columns and other not in first_text]
            raise _not_a_number(table, column, first_text[column], sound)
    keep = range(len(chosen)) if asked else _numeric_columns(table, chosen, values, first_text)
    times = _times(table, stamps, dates if as_dates else values[:, len(chosen) :], request) if stamps else None
    arrays = Arrays(
        values.take(keep, axis=1),
        times,
        chosen_names(table.names, [chosen[position] for position in keep]),
        places=Places(table.rows.unit, table.rows.line_numbers),
        members=_zones_as_members(table, times) if member is None else _labels(table, member),
    )
    if member is None and times is not None:
        _warn_if_long(table, sample, times, unused=set(range(table.width)) - {*stamps, *(chosen[n] for n in keep)})
    if times is None:
        _warn_of_hidden_gaps(table, lines)
        return arrays
    empty = np.isnan(times.values) & np.isnan(arrays.states).all(axis=1)
    return arrays.take(np.flatnonzero(~empty)) if empty.any() else arrays  # the stamps show any gap


def _time_columns(
    table: Table,
    sample: Sequence[Sequence[str]],
    dated: list[int],
    asked: list[int],
    member: int | None,
    request: Request,
) -> list[int]:
    """Return the columns that the user names as the time, or else those that evidently are."""
    if request.time_column is not None:
        stamps = select(request.time_column, table.names, table.width)
    elif dates := [column for column in dated if column != member]:
        stamps = dates[:1]
    else:
        declared = [table.clock] if table.clock is not None else [] if member is None else members_clock(table.names)
        spare = [column for column in table.value_columns if column not in asked]
        stamps = [column for column in declared if column in spare] or find_numbered_dates(table.names, sample, spare)
    if len(stamps) == 1 and stamps[0] in dated and stamps[0] + 1 in dated:
        stamps += [stamps[0] + 1] if any(map(CLOCK.fullmatch, sample[stamps[0] + 1])) else []
    return stamps


def _times(table: Table, stamps: list[int], cells: list[str] | np.ndarray, request: Request) -> ParsedTimes | None:
    try:
        if isinstance(cells, np.ndarray):
            names = [table.names[column] if table.names else "" for column in stamps]
            return as_serial_dates(numeric_times(cells, names), names[0])
        return parse_dates(cells, request.date_format)
    except DataError as error:
        # Dates that nobody asked for are just text, unless only their order of day and month is in doubt.
        if request.time_column is None and isinstance(error, StampError):
            _warn_of_lost_times(table, stamps, error)
            return None
        place = f"{table.rows.place(error.row)}: " if isinstance(error, StampError) else ""
        raise DataError(f"{place}{error}") from None


def _warn_of_lost_times(table: Table, stamps: list[int], error: StampError) -> None:
    warn(
        f"Column {label(stamps[0], table.names)} was not taken as the time, so the rows count as evenly spaced. "
        f"{table.rows.place(error.row)}: {error}"
    )


def _warn_if_long(table: Table, sample: Sequence[Sequence[str]], times: ParsedTimes, unused: set[int]) -> None:
    """Warn if the times repeat beside a column of a few recurring words."""
    if len(np.unique(times.values)) > _LONG * len(times.values):
        return
    for column in sorted(unused):
        if 1 < len(set(sample[column])) <= len(sample[column]) / 2:
            name = table.names[column] if table.names else column
            warn(
                f"The times repeat, as in a long table. If column {name} names stations or variables, give "
                f"{reader_option('name_column', name)}."
            )
            return


def _labels(table: Table, column: int) -> np.ndarray:
    return np.array([row[column].strip() for row in _even_rows(table.rows, table)])


def _zones_as_members(table: Table, times: ParsedTimes | None) -> np.ndarray | None:
    """Zones are separate trajectories, unless each starts later than the one before."""
    if table.zones is None or times is None:
        return table.zones
    starts = times.values[np.unique(table.zones, return_index=True)[1]]
    return None if (np.diff(starts) > 0).all() else table.zones


def _read_columns(
    table: Table, numeric: list[int], stamps: list[int], decimal: str
) -> tuple[np.ndarray, dict[int, int], list[str]]:
    """Return the values of the `numeric` columns, each one's first row of text, and the joined cells of `stamps`."""
    values = np.empty((len(table.rows), len(numeric)))
    first_text: dict[int, int] = {}
    dates: list[str] = []
    step = max(64, _CHUNK_CELLS // table.width)
    for start in range(0, len(table.rows), step):
        chunk = table.rows.between(start, start + step)
        if decimal == "." and not stamps and (block := _clean_block(chunk, table.width)) is not None:
            values[start : start + step] = block[:, numeric]
            continue
        cells = list(chain.from_iterable(_even_rows(chunk, table)))  # a list a row would burden the garbage collector
        for position, column in enumerate(numeric):
            values[start : start + step, position], text = numbers(cells[column :: table.width], decimal)
            if text is not None:
                first_text.setdefault(column, start + text)
        for parts in zip(*(cells[column :: table.width] for column in stamps), strict=True):
            dates.append("" if any(map(is_missing, parts)) else " ".join(part.strip() for part in parts))
    return values, first_text, dates


def _clean_block(rows: Rows, width: int) -> np.ndarray | None:
    """Parse rows of nothing but plain numbers at NumPy's speed."""
    with suppress(ValueError):
        if all(map(str.strip, rows.lines)):
            block = np.loadtxt(rows.lines, delimiter=rows.delimiter.strip(" ") or None, comments=None, ndmin=2)
            return block if block.shape == (len(rows), width) else None
    return None


def _even_rows(rows: Rows, table: Table) -> Iterator[list[str]]:
    """Yield rows of the table's width. Only trailing text or empty cells may vary in number."""
    last = table.value_columns[-1]
    for index, line in enumerate(rows.lines):
        row = split(line, rows.delimiter)
        if len(row) != table.width:
            spare = {CellKind.MISSING} if last == table.width - 1 else {CellKind.MISSING, CellKind.TEXT}
            aligned = len(row) > last and all(kind(row[column]) is not CellKind.TEXT for column in table.value_columns)
            if "".join(row).strip() and not (aligned and {kind(cell) for cell in row[last + 1 :]} <= spare):
                raise DataError(
                    f"{rows.place(index)} has {len(row)} cells where the others have {table.width}: "
                    f"{line.strip()[:60]!r}. Correct it, or pass over leading lines with {reader_option('skip_rows')}."
                )
            row = (row + [""] * table.width)[: table.width]
        yield row


def _numeric_columns(table: Table, columns: Sequence[int], values: np.ndarray, first_text: dict[int, int]) -> list[int]:
    """Return the positions of the columns that hold data, warning of any other that might."""
    keep = []
    for position, column in enumerate(columns):
        name = label(column, table.names)
        cell = table.rows[first_text[column]][column] if column in first_text else ""
        unnamed_first = column == 0 and table.names is not None and not table.names[0]
        if unnamed_first and values[0, position] in (0, 1) and (np.diff(values[:, position]) == 1).all():
            continue  # the row numbers that pandas and R write
        if column in table.counters and _counts(values[:, position]):
            warn(f"Left out column {name}, which only counts the rows.")
            continue
        has_numbers = _has_numbers(values, position)
        if has_numbers and (column in table.value_columns or not cell):
            keep.append(position)
        elif has_numbers or _NEARLY_A_NUMBER.fullmatch(cell):
            warn(f"Left out column {name}, since cells such as {cell!r} are not plain numbers.")
        elif not cell and (table.names[column] if table.names else column < table.value_columns[-1]):
            warn(f"Left out column {name}, which has no values.")
    if not keep:
        raise DataError(f"It has no column of numbers beside the time. Check the {reader_option('delimiter')}.")
    return keep


def _has_numbers(values: np.ndarray, position: int) -> bool:
    return not np.isnan(values[:, position]).all()


def _counts(column: np.ndarray) -> bool:
    """A logger's count skips the records that were lost, and starts again with its program."""
    return len(column) > 1 and bool(np.median(np.diff(column)) == 1)


def _warn_of_hidden_gaps(table: Table, lines: list[str]) -> None:
    """Warn if a line skipped within the table may be a snapshot: an empty cell of a lone column, or a comment."""
    kept = table.rows.line_numbers
    if kept[-1] - kept[0] < len(kept):
        return
    for number in sorted(set(range(kept[0], kept[-1])).difference(kept)):
        row = split(lines[number - 1].strip().lstrip("#%!/"), table.rows.delimiter) or [""]
        if len(row) == table.width and all(kind(row[column]) is not CellKind.TEXT for column in table.value_columns):
            warn(f"Skipped line {number} and joined its neighbours. If it stands for missing values, write NaN there.")
            return


def _not_a_number(table: Table, column: int, row: int, sound: list[int]) -> WordError:
    cell = table.rows[row][column]
    others = f" Only numbers are in columns {listing([label(other, table.names) for other in sound])}." if sound else ""
    return WordError(
        f"{table.rows.place(row)}, column {label(column, table.names)} holds {cell[:60]!r}, which is not a number. "
        f"Correct that cell, declare it as {reader_option('missing')}, pass over leading lines with "
        f"{reader_option('skip_rows')}, or choose other {reader_option('columns')}.{others}",
        cell,
    )

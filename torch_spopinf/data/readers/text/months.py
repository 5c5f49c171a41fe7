"""Year-by-month tables, in which climate agencies publish an index: each row is a year and its twelve values.

NOAA PSL puts the first and last year above the table, and the marker of missing values below it. NOAA CPC names the
months, pads the current year with a marker, and may put several tables in one file.
"""

import re
from dataclasses import dataclass, field

import numpy as np

from torch_spopinf.data.readers.dates import numeric_times
from torch_spopinf.data.readers.markers import evident_markers
from torch_spopinf.data.readers.request import Request
from torch_spopinf.data.readers.selection import as_keys, listing, plain, select
from torch_spopinf.data.readers.series import Arrays, Places
from torch_spopinf.data.readers.text.cells import decimal_mark, is_number, number
from torch_spopinf.data.readers.text.rows import Rows, split
from torch_spopinf.errors import DataError, reader_option, warn

_MONTHS = "jan feb mar apr may jun jul aug sep oct nov dec"
_HEADINGS = (
    _MONTHS,
    "djf jfm fma mam amj mjj jja jas aso son ond ndj",  # running seasons
    "dj jf fm ma am mj jj ja as so on nd",
    "dec jan feb mar apr may jun jul aug sep oct nov",  # DECJAN, JANFEB...
    "j f m a m j j a s o n d",
    "jan feb mär apr mai jun jul aug sep okt nov dez",
    "ene feb mar abr may jun jul ago sep oct nov dic",
)
_YEAR = re.compile(r"([12]\d{3})(?:\.0*|\*+)?")  # stars refer to a footnote
_MOST_LINES = 20_000  # a few tables of all the years on record
_LEAST_YEARS = 5  # successive ones, to recognise a table that does not name its months
_ROUNDING = 0.02  # the share of a year's largest value by which its printed mean may miss that of its printed months


@dataclass
class _Block:
    """One table: rising years, each with its cells and its line."""

    title: str
    years: list[int] = field(default_factory=list)
    cells: list[list[str]] = field(default_factory=list)
    indices: list[int] = field(default_factory=list)  # among the file's rows


def find_months(rows: Rows, lines: list[str], request: Request) -> Arrays | None:
    """Return the one monthly series, or None if this is no such table or the user chose among its columns."""
    forced = request.layout == "months"
    if not forced and (len(rows) > _MOST_LINES or request.member_column is not None):
        return None
    blocks = _blocks(rows)
    comments = [split(line.lstrip("#% "), rows.delimiter) for line in lines[:_MOST_LINES] if line[:1] in "#%"]
    above = [rows[index] for index in range(blocks[0].indices[0])] if blocks else []
    if not blocks or not (forced or _is_monthly(blocks[0], [*comments, *above])):
        if forced:
            raise DataError(f"No row holds a year and twelve values. Leave out {reader_option('layout', 'months')}.")
        return None
    if not forced and _chooses_columns(request, blocks):
        return None
    block = _chosen(blocks, request)
    values = _values(block, rows, request)
    months = np.array([(year, month) for year in block.years for month in range(1, 13)], dtype=float)[: len(values)]
    if not forced:
        warn(
            f"Read a year-by-month table as one series of {len(values):,} months from {block.years[0]}. "
            f"For twelve yearly states, give {reader_option('layout', 'table')}."
        )
    places = Places(rows.unit, np.repeat([rows.line_numbers[index] for index in block.indices], 12)[: len(values)])
    return Arrays(values[:, None], numeric_times(months), None, places=places)


def _blocks(rows: Rows) -> list[_Block]:
    blocks: list[_Block] = []
    title, previous = "", -2
    for index in range(len(rows)):
        first, *cells = rows[index] or [""]
        year = _YEAR.fullmatch(first)
        if year and len(cells) < 12:  # only the year in progress may be short; a footnote may begin with a year too
            follows = previous == index - 1 and int(year[1]) == blocks[-1].years[-1] + 1
            year = year if follows and all(map(_is_value, cells)) else None
        if year:
            if not blocks or (int(year[1]) <= blocks[-1].years[-1] and previous < index - 1):
                blocks.append(_Block(title))
            blocks[-1].years.append(int(year[1]))
            blocks[-1].cells.append(cells)
            blocks[-1].indices.append(previous := index)
        elif not _names_months([first, *cells]):
            title = plain(" ".join([first, *cells]))
    return blocks


def _is_value(cell: str) -> bool:
    return is_number(cell) or set(cell) == {"*"}


def _names_months(cells: list[str]) -> bool:
    words = [cell.strip().lower()[:3].rstrip(".") for cell in cells]
    return any(" ".join(words[start : start + 12]) in _HEADINGS for start in (0, 1))


def _is_monthly(block: _Block, above: list[list[str]]) -> bool:
    if len(set(block.years)) < len(block.years):  # a year for each station, say
        return False
    if any(map(_names_months, above)):
        return True
    last = [cell for cell in above[-1] if cell] if above else []
    if len(last) == 2 and last[0] == str(block.years[0]) and _YEAR.fullmatch(last[1]):
        return True
    numbered = [cell.lstrip("0") for cell in last[1:13]] == list(map(str, range(1, 13)))
    named_otherwise = not numbered and len(last) in (len(block.cells[0]), len(block.cells[0]) + 1)
    if named_otherwise or len(block.years) < _LEAST_YEARS or (np.diff(block.years) != 1).any():
        return False
    return len(block.cells[0]) == 12 or sum(map(_ends_in_summary, block.cells)) > len(block.cells) / 2


def _ends_in_summary(cells: list[str]) -> bool:
    """Whether twelve values are followed by their mean or their sum."""
    values = np.array([number(cell, ".") for cell in cells], dtype=float)
    if len(values) != 13:
        return False
    misfit = min(abs(values[:12].mean() - values[12]), abs(values[:12].mean() - values[12] / 12))
    return bool(misfit <= _ROUNDING * np.ptp(values[:12]) and np.ptp(values[:12]) > 0)


def _chooses_columns(request: Request, blocks: list[_Block]) -> bool:
    """Whether the user named columns, or a time other than the year."""
    stamps = [] if request.time_column is None else [str(key).lower() for key in as_keys(request.time_column)]
    chosen = request.columns is not None or (request.variables is not None and len(blocks) == 1)
    return chosen or stamps not in ([], ["0"], ["year"], ["yr"])


def _chosen(blocks: list[_Block], request: Request) -> _Block:
    titles = [block.title for block in blocks]
    indices = (
        range(len(blocks)) if request.variables is None else select(request.variables, titles, len(blocks), "table")
    )
    if len(indices) > 1:
        choices = listing([f"{index} ({title!r})" for index, title in enumerate(titles)])
        raise DataError(f"It holds the year-by-month tables {choices}. Choose one with {reader_option('variables')}.")
    return blocks[indices[0]]


def _values(block: _Block, rows: Rows, request: Request) -> np.ndarray:
    """Return the months in order, with NaN for the missing, up to the last that has a cell."""
    _check_rows(block, rows)
    cells = ["nan" if set(cell) == {"*"} else cell for row in block.cells for cell in row[:12]]
    decimal = request.decimal or decimal_mark([cells], rows.delimiter)
    parsed = [number(cell, decimal) for cell in cells]
    if None in parsed:
        year, month = divmod(parsed.index(None), 12)
        cell = block.cells[year][month]
        raise DataError(f"{rows.place(block.indices[year])} holds {cell[:60]!r}, which is not a number. Correct it.")
    length = max((position for position, cell in enumerate(cells, 1) if cell), default=1)
    values = np.array(parsed[:length])
    values[np.isin(values, _footer_marker(block, rows, decimal) + request.markers)] = np.nan
    for marker in evident_markers(values):
        warn(f"Took {marker:g} as the marker of missing months.")
        values[values == marker] = np.nan
    return values


def _check_rows(block: _Block, rows: Rows) -> None:
    for position, index in enumerate(block.indices[:-1]):
        following = block.indices[position + 1]
        if len(block.cells[position]) < 12:
            raise DataError(f"{rows.place(index)} has fewer than twelve months. Write NaN for those that are missing.")
        if block.years[position + 1] <= block.years[position]:
            raise DataError(f"The years repeat or run backwards at {rows.place(following)}. Sort the rows.")
    for index in sorted(set(range(max(block.indices[0] - 1, 0), block.indices[-1])) - set(block.indices)):
        first, *cells = rows[index] or [""]
        year_range = index < block.indices[0] and first == str(block.years[0])
        if _YEAR.match(first) and any(map(is_number, cells)) and not year_range:
            raise DataError(f"{rows.place(index)} is not a year and twelve months. Write NaN for any that are missing.")
    below = block.indices[-1] + 1
    if below < len(rows) and "".join(rows[below][:1]).startswith(str(block.years[-1] + 1)) and len(rows[below]) > 1:
        warn(f"Left out {rows.place(below)} as a footnote: {rows.lines[below].strip()[:60]!r}.")


def _footer_marker(block: _Block, rows: Rows, decimal: str) -> list[float]:
    below = block.indices[-1] + 1
    cells = [cell for cell in rows[below] if cell] if below < len(rows) else []
    marker = number(cells[0], decimal) if len(cells) == 1 else None
    return [] if marker is None else [marker]

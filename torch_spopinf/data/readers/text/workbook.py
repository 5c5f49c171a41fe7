"""A sheet of a workbook as lines of text, which are then read like any table."""

from collections.abc import Sequence
from datetime import date, time, timedelta
from pathlib import Path
from typing import Any

from torch_spopinf._limits import require_memory
from torch_spopinf.data.readers.extras import import_extra
from torch_spopinf.data.readers.request import Request
from torch_spopinf.data.readers.selection import listing, plain, select
from torch_spopinf.data.readers.text.cells import is_number
from torch_spopinf.errors import DataError, reader_option, warn

_BYTES_A_CELL = 120  # as a Python object, and again as text
_LEAST_ROWS = 3  # of numbers, for a sheet to be a table rather than notes
_DWARFED = 10  # a sheet with this many times fewer rows of numbers than another is a cover or a summary


def sheet_lines(path: Path, request: Request) -> list[str]:
    """Return one line a row of the sheet, from its first row and its first used column, with tabs between cells."""
    calamine = import_extra("python_calamine", "excel")
    try:
        with path.open("rb") as file, calamine.CalamineWorkbook.from_filelike(file) as book:
            names = book.sheet_names
            if request.sheet is not None:
                wanted = [names[index] for index in select(request.sheet, list(map(plain, names)), len(names), "sheet")]
            else:
                visible = calamine.SheetVisibleEnum.Visible
                wanted = [sheet.name for sheet in book.sheets_metadata if sheet.visible == visible]
            sheets = {plain(name): _cells(book.get_sheet_by_name(name), request.decimal or ".") for name in wanted}
    except calamine.CalamineError as error:
        raise DataError(f"The workbook is damaged or locked ({error}). Save it again, or save it as CSV.") from None
    return ["\t".join(row) for row in sheets[_data_sheet(sheets)]] or [""]


def _cells(sheet: Any, decimal: str) -> list[list[str]]:
    if sheet.start is None:
        return []
    require_memory(_BYTES_A_CELL * sheet.height * sheet.width, "Reading the sheet", "Save it as CSV.")
    above: list[list[str]] = [[]] * sheet.start[0]  # so that line numbers are the sheet's row numbers
    return above + [[_as_text(cell, decimal) for cell in row] for row in sheet.to_python()]


def _as_text(cell: Any, decimal: str) -> str:
    if isinstance(cell, timedelta):
        cell = cell / timedelta(days=1)
    if isinstance(cell, float):
        text = repr(cell).removesuffix(".0")
        like_thousands = text[-4:-3] == "."  # a stored 1.234 must never pass for 1234
        return (text + "0" * like_thousands).replace(".", decimal)
    if isinstance(cell, date | time):
        return cell.isoformat()
    return " ".join(str(cell).replace('"', "'").split())


def _data_sheet(sheets: dict[str, list[list[str]]]) -> str:
    counts = {name: sum(map(_has_number, rows)) for name, rows in sheets.items()}
    fullest = max(counts, key=lambda name: counts[name])
    others = [name for name in counts if name != fullest and counts[name] >= min(_LEAST_ROWS, counts[fullest] or 1)]
    if any(_DWARFED * counts[name] > counts[fullest] for name in others):
        tables = [name for name in counts if name == fullest or name in others]
        raise DataError(f"The sheets {listing(tables)} all hold numbers. Choose one with {reader_option('sheet')}.")
    if others:
        warn(f"Read the sheet {fullest!r}, and not the far shorter {listing(others)}. See {reader_option('sheet')}.")
    return fullest


def _has_number(row: Sequence[str]) -> bool:
    return any(cell and is_number(cell) for cell in row)

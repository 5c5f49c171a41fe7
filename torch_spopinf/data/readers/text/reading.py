"""From a text file or a sheet to arrays: by a format's own reader if one knows it, and otherwise as a plain table."""

import re
from collections.abc import Callable
from pathlib import Path

from torch_spopinf.data.readers.request import WHITESPACE, Request
from torch_spopinf.data.readers.series import Arrays
from torch_spopinf.data.readers.text.decoding import read_lines
from torch_spopinf.data.readers.text.fixed_width import parted
from torch_spopinf.data.readers.text.layout import Table, find_table
from torch_spopinf.data.readers.text.months import find_months
from torch_spopinf.data.readers.text.openfoam import find_openfoam
from torch_spopinf.data.readers.text.rows import Rows, find_rows
from torch_spopinf.data.readers.text.table import read_table
from torch_spopinf.data.readers.text.tecplot import find_tecplot
from torch_spopinf.data.readers.text.words import WordError, is_marker, without_words
from torch_spopinf.data.readers.text.workbook import sheet_lines
from torch_spopinf.errors import DataError, reader_option, warn, wording


def read_text(path: Path, request: Request) -> Arrays:
    """Read a text file, which may be compressed."""
    lines, guessed_encoding = read_lines(path, request.encoding)
    arrays = _with_markers(_read_lines, lines, request)
    if guessed_encoding and not "".join(arrays.names or []).isascii():
        warn(
            f"{path.name} is not UTF-8, so its names were read as cp1252. If wrong, name its "
            f"{reader_option('encoding')}."
        )
    return arrays


def read_workbook(path: Path, request: Request) -> Arrays:
    """Read one sheet of a workbook."""
    if request.encoding is not None:
        raise DataError(f"A workbook declares its own encoding. Leave out {reader_option('encoding')}.")
    return _with_markers(_read_sheet, sheet_lines(path, request), request)


def _with_markers(read: Callable[[list[str], Request], Arrays], lines: list[str], request: Request) -> Arrays:
    """Read lines in which the declared words are missing values, and so is one that plainly marks them."""
    lines = without_words(lines, request.missing_words)
    try:
        return read(lines, request)
    except WordError as error:
        if not is_marker(error.word, lines):
            raise
        arrays = read(without_words(lines, [error.word]), request)
        warn(
            f"Took {error.word!r} as a marker of missing data. Give {reader_option('missing', error.word)} to confirm."
        )
        return arrays


def _read_lines(lines: list[str], request: Request) -> Arrays:
    _refuse_times_in_the_header(lines, request)
    if table := _solver_table(lines, request):
        return read_table(table, lines, request)
    lines = parted(lines) if request.delimiter in (None, WHITESPACE) else lines
    return _read_rows(find_rows(lines, request.skip_rows, request.delimiter, request.decimal), lines, request)


def _refuse_times_in_the_header(lines: list[str], request: Request) -> None:
    """COMSOL writes a row for each node and a column for each time, which would be read the wrong way round."""
    if request.transpose or request.layout != "auto":
        return
    if any(line.startswith("%") and len(re.findall(r"@\st=", line)) > 1 for line in lines[:20]):
        raise DataError(
            "Its columns are times and its rows are nodes, as COMSOL writes them. Give "
            f"{reader_option('transpose', True)}, drop the first rows, which are then the coordinates "
            f"({wording('by slicing', '--discard N')}), and give the time step."
        )


def _read_sheet(lines: list[str], request: Request) -> Arrays:
    delimiter = "\t" if any("\t" in line for line in lines) else request.delimiter  # one column may hold pasted text
    rows = find_rows(lines, request.skip_rows, delimiter, request.decimal)
    return _read_rows(Rows(rows.lines, rows.line_numbers, rows.delimiter, "row"), lines, request)


def _solver_table(lines: list[str], request: Request) -> Table | None:
    """Options that say where a table's cells lie mean that the user wants it read as a plain one."""
    if request.layout in ("table", "months") or request.transpose or request.skip_rows or request.header is not None:
        return None
    return find_openfoam(lines) or find_tecplot(lines, mesh=request.layout == "snapshots")


def _read_rows(rows: Rows, lines: list[str], request: Request) -> Arrays:
    if request.transpose:
        return read_table(find_table(rows.transposed(), [], request.header), lines, request)
    monthly = None if request.layout in ("table", "snapshots") else find_months(rows, lines, request)
    return monthly or read_table(find_table(rows, lines, request.header), lines, request)

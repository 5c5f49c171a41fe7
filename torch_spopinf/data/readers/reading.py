"""The one entry point for every format."""

import os
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path

import numpy as np

from torch_spopinf._files import PathLike
from torch_spopinf._tensors import as_tensor
from torch_spopinf.data.readers.arrays import read_arrays
from torch_spopinf.data.readers.formats import find_format
from torch_spopinf.data.readers.markers import mark_missing
from torch_spopinf.data.readers.members import split_members, stack_members
from torch_spopinf.data.readers.parquet import read_parquet
from torch_spopinf.data.readers.request import Request
from torch_spopinf.data.readers.restarts import without_overlaps
from torch_spopinf.data.readers.selection import Selection
from torch_spopinf.data.readers.series import Arrays, Series
from torch_spopinf.data.readers.text.reading import read_text, read_workbook
from torch_spopinf.errors import DataError, SPOpInfError, reader_option

_WORKBOOK_SUFFIXES = (".xlsx", ".xlsm", ".xlsb", ".xls", ".ods")
_WORKBOOK_MARKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")  # instruments also write plain text under the name .xls


def read_series(
    path: PathLike,
    columns: Selection | None = None,
    time_column: Selection | None = None,
    variables: Selection | None = None,
    transpose: bool = False,
    *,
    missing: float | Sequence[float] = (),
    date_format: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    header: bool | None = None,
    encoding: str | None = None,
    skip_rows: int = 0,
    member_column: int | str | None = None,
    sheet: int | str | None = None,
    layout: str = "auto",
) -> Series:
    """Read a time series from text, a workbook, or a Parquet, .npy, .npz, MATLAB, HDF5 or NetCDF file.

    The format and the dialect of text are detected. What stays ambiguous raises a `DataError` that names the
    keyword which settles it.

    Args:
        columns: Names or 0-based indices of the states. By default, every column of numbers but the time.
        time_column: The column or variable of time stamps or dates; or several: year, month, day, hour...
        variables: Names or indices of the arrays to join, in a file that holds several.
        transpose: Time runs along the last axis in the file. Columns are chosen after transposing.
        missing: Numbers that mark a missing value, beside NaN, declared fill values and markers such as 1e36.
        date_format: A `strptime` format for the time column.
        delimiter: The character between cells, or "tab", or "space" for any run of blanks.
        decimal: "." or ",".
        header: Whether the first row of the table holds names.
        encoding: The encoding of a text file.
        skip_rows: The number of leading lines to pass over.
        member_column: The column that names each row's trajectory. The states are then ``(time, members, r)``.
        sheet: The name or 0-based index of a workbook's sheet. By default, the one that holds a table.
        layout: "auto" knows OpenFOAM, Tecplot and year-by-month tables. "table" reads plain rows and columns, and
            "months" insists on a year and its twelve months a row.
    """
    text = (delimiter, decimal, header, encoding, skip_rows)
    request = Request(
        columns, time_column, variables, transpose, missing, date_format, *text, member_column, sheet, layout
    )
    return stack_members(read_members(path, request))


def read_members(path: PathLike, request: Request) -> list[Series]:
    """Return each trajectory of a file, with its own times."""
    file = Path(path).expanduser()
    if not file.is_file():
        problem = "it is not a regular file" if file.exists() else "there is no such file"
        raise DataError(f"Cannot read {file}: {problem}. Check the path.")
    try:
        arrays = _read(file, request)
        members = split_members(replace(arrays, states=mark_missing(arrays.states, request.markers)))
    except SPOpInfError as error:
        raise DataError(f"{file}: {error}") from None
    except PermissionError:
        raise DataError(f"Cannot read {file}: permission denied.") from None
    except Warning:  # one that the caller has turned into an error
        raise
    except Exception as error:  # each library has errors of its own for a broken file
        raise DataError(f"Cannot read {file}: it is truncated or damaged ({type(error).__name__}: {error}).") from error
    return [_as_series(without_overlaps(member)) for member in members]


def _read(file: Path, request: Request) -> Arrays:
    with file.open("rb") as stream:
        mark = stream.read(4)
    workbook = mark in _WORKBOOK_MARKS and file.suffix.lower() in _WORKBOOK_SUFFIXES
    parquet = mark == b"PAR1" and _ends_as_parquet(file)
    if request.sheet is not None and not workbook:
        raise DataError(f"It is not a workbook. Leave out {reader_option('sheet')}.")
    list_variables = None if workbook or parquet else find_format(file)
    if (list_variables or parquet) and request.describes_text:
        raise DataError("It is not text. Leave out the options that describe text.")
    if list_variables:
        with ExitStack() as stack:
            return read_arrays(list(list_variables(file, stack)), request)
    if request.columns is not None and request.variables is not None:
        raise DataError(f"The variables of a table are its columns. Give only {reader_option('columns')}.")
    return (read_workbook if workbook else read_parquet if parquet else read_text)(file, request)


def _ends_as_parquet(file: Path) -> bool:
    """A text table may begin with a column named PAR1."""
    with file.open("rb") as stream:
        stream.seek(-4, os.SEEK_END)
        return stream.read() == b"PAR1" or file.suffix.lower() == ".parquet"


def _as_series(arrays: Arrays) -> Series:
    series = Series(as_tensor(arrays.states, "states"), None, arrays.names, arrays.variable_sizes)
    series = replace(series, grid=arrays.grid, places=arrays.places)
    if arrays.times is None:
        return series
    times = as_tensor(np.array(arrays.times.values, dtype=np.float64), "times")
    return replace(series, times=times, time_unit=arrays.times.unit, epoch=arrays.times.epoch)

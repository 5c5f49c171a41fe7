"""The one entry point for every format."""

from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path

import numpy as np

from torch_spopinf._files import PathLike
from torch_spopinf._tensors import as_count, as_tensor, check_choice
from torch_spopinf.data.readers.arrays import Arrays, read_arrays
from torch_spopinf.data.readers.formats import find_format
from torch_spopinf.data.readers.markers import mark_missing
from torch_spopinf.data.readers.selection import Selection
from torch_spopinf.data.readers.series import Series
from torch_spopinf.data.readers.text.rows import WHITESPACE
from torch_spopinf.data.readers.text.table import Dialect, read_text
from torch_spopinf.errors import DataError, SPOpInfError

_DELIMITER_NAMES = {"tab": "\t", "\\t": "\t", "space": WHITESPACE}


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
) -> Series:
    """Read a time series from delimited text or a .npy, .npz, MATLAB, HDF5 or NetCDF file.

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
    """
    file = Path(path).expanduser()
    dialect = _checked_dialect(delimiter, decimal, header, encoding, skip_rows)
    markers = as_tensor(missing, "missing").flatten().tolist()
    if not file.is_file():
        problem = "it is not a regular file" if file.exists() else "there is no such file"
        raise DataError(f"Cannot read {file}: {problem}. Check the path.")
    try:
        if list_variables := find_format(file):
            if dialect != Dialect():
                raise DataError("It is not text. Leave out the options that describe text.")
            with ExitStack() as stack:
                stored = list(list_variables(file, stack))
                arrays = read_arrays(stored, variables, columns, time_column, transpose, date_format)
        elif columns is not None and variables is not None:
            raise DataError("The variables of a text file are its columns. Give only columns= (--columns).")
        else:
            chosen = variables if columns is None else columns
            arrays = Arrays(*read_text(file, chosen, time_column, transpose, dialect, date_format))
    except SPOpInfError as error:
        raise DataError(f"{file}: {error}") from None
    except PermissionError:
        raise DataError(f"Cannot read {file}: permission denied.") from None
    except Exception as error:  # each library has errors of its own for a broken file
        raise DataError(f"Cannot read {file}: it is truncated or damaged ({type(error).__name__}: {error}).") from error
    states = as_tensor(mark_missing(arrays.states, markers), "states")
    if arrays.times is None:
        return Series(states, None, arrays.names, arrays.variable_sizes)
    times = as_tensor(np.array(arrays.times.values, dtype=np.float64), "times")
    return Series(states, times, arrays.names, arrays.variable_sizes, arrays.times.unit, arrays.times.epoch)


def _checked_dialect(
    delimiter: str | None, decimal: str | None, header: bool | None, encoding: str | None, skip_rows: int
) -> Dialect:
    if delimiter is not None:
        delimiter = _DELIMITER_NAMES.get(delimiter, delimiter)
        if not isinstance(delimiter, str) or len(delimiter) != 1 or delimiter in '"\r\n':
            raise SPOpInfError(f"delimiter is {delimiter!r}. Give one character, 'tab' or 'space'.")
    if decimal is not None:
        check_choice(decimal, "decimal", (".", ","))
    if header is not None and not isinstance(header, bool):
        raise SPOpInfError(f"header is {header!r}. Give True or False, and pass over lines with skip_rows.")
    return Dialect(delimiter, decimal, header, encoding, as_count(skip_rows, "skip_rows", least=0))

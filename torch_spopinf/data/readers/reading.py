"""The one entry point for every format."""

import os
from collections.abc import Sequence
from contextlib import ExitStack, suppress
from dataclasses import replace
from pathlib import Path

import numpy as np

from torch_spopinf._files import PathLike
from torch_spopinf._tensors import as_tensor
from torch_spopinf.data.readers.arrays import read_arrays
from torch_spopinf.data.readers.folders import are_numbered, files_of, numeric_order
from torch_spopinf.data.readers.formats import find_format
from torch_spopinf.data.readers.long_tables import one_state_a_name
from torch_spopinf.data.readers.markers import mark_missing
from torch_spopinf.data.readers.members import split_members, stack_members
from torch_spopinf.data.readers.parquet import read_parquet
from torch_spopinf.data.readers.request import Request
from torch_spopinf.data.readers.restarts import oldest_first, without_overlaps
from torch_spopinf.data.readers.selection import Selection
from torch_spopinf.data.readers.series import Arrays, MeshError, Series
from torch_spopinf.data.readers.snapshots import (
    is_mesh,
    is_one_step,
    join_snapshots,
    mesh_columns,
    resemble_snapshots,
    share_a_mesh,
)
from torch_spopinf.data.readers.text.reading import read_text, read_workbook
from torch_spopinf.errors import DataError, SPOpInfError, quietly, reader_option, warn

_WORKBOOK_SUFFIXES = (".xlsx", ".xlsm", ".xlsb", ".xls", ".ods")
_WORKBOOK_MARKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")  # instruments also write plain text under the name .xls


def read_series(
    path: PathLike | Sequence[PathLike],
    columns: Selection | None = None,
    time_column: Selection | None = None,
    variables: Selection | None = None,
    transpose: bool = False,
    *,
    missing: float | str | Sequence[float | str] = (),
    date_format: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    header: bool | None = None,
    encoding: str | None = None,
    skip_rows: int = 0,
    member_column: int | str | None = None,
    sheet: int | str | None = None,
    layout: str = "auto",
    axes: str | Sequence[str] | None = None,
    name_column: int | str | None = None,
) -> Series:
    """Read a time series from text, a workbook, or a Parquet, NumPy, MATLAB, HDF5 or NetCDF file.

    The format and the dialect of text are detected. Where a file is ambiguous, the error names the keyword that settles
    it.

    Args:
        path: A file. It may also be a folder or a list of files, if each file holds one time step.
        columns: The names or the 0-based indices of the states. Default: every column of numbers except the time.
        time_column: The column or the variable that holds time stamps or dates. Several columns are read as year,
            month, day, hour and so on.
        variables: The names or the indices of the arrays to join, in a file that holds several.
        transpose: Whether time runs along the last axis in the file. Columns are chosen after transposing.
        missing: Numbers or words that mark a missing value. NaN, declared fill values and huge values such as 1e36
            always do.
        date_format: A ``strptime`` format for the time column.
        delimiter: The character between cells, or ``"tab"``, or ``"space"`` for any run of blanks.
        decimal: The decimal mark, ``"."`` or ``","``.
        header: Whether the first row of the table holds names.
        encoding: The encoding of a text file.
        skip_rows: The number of leading lines to pass over.
        member_column: The column that names each row's trajectory. The states are then ``(time, members, r)``.
        sheet: The name or 0-based index of a workbook's sheet. By default, the one that holds a table.
        layout: ``"auto"`` recognises OpenFOAM, Tecplot and year-by-month tables. ``"table"`` reads plain rows and
            columns. ``"months"`` insists on a year and its twelve months in each row. ``"snapshots"`` takes each file
            as one time step.
        axes: Names for the axes of an array that has none, such as ``"member,time,x,channel"``. One is ``time``. The
            states then come as ``(time, members, channels, *space)``, without the axes that the array lacks.
        name_column: In a long table, the column that says which station or variable a row belongs to. Each name becomes
            one state, with NaN at the times when it has no row.

    Returns:
        A `Series` with the ``states``, and with any ``times`` and ``names``.

    Raises:
        DataError: If the file cannot be read, or is ambiguous. The message names the file, the place and the remedy.

    Example:
        >>> from pathlib import Path
        >>> import torch_spopinf as sp
        >>> size = Path("wind.csv").write_text("time,u,v\\n0.0,1.5,2.0\\n0.5,1.7,\\n")
        >>> series = sp.read_series("wind.csv", time_column="time")
        >>> series.names, series.states.tolist()
        (['u', 'v'], [[1.5, 2.0], [1.7, nan]])
    """
    text = (delimiter, decimal, header, encoding, skip_rows)
    request = Request(
        columns, time_column, variables, transpose, missing, date_format, *text, member_column, sheet, layout, axes=axes
    )
    return stack_members(read_members(path, replace(request, name_column=name_column)))


def read_members(path: PathLike | Sequence[PathLike], request: Request) -> list[Series]:
    """Return each trajectory of one record, with its own times."""
    (_, members), *others = read_records([path] if isinstance(path, str | os.PathLike) else list(path), request)
    if others:
        raise DataError(
            f"{others[0][0]} and the files beside it each seem to hold a record of their own. Give one of them, or "
            f"{reader_option('layout', 'snapshots')} if each holds one time step."
        )
    return members


def read_records(paths: Sequence[PathLike], request: Request) -> list[tuple[Path, list[Series]]]:
    """Return the records in files and folders, each with its trajectories. Files of one time step make one record."""
    if not paths:
        raise DataError("The list of files is empty. Check the pattern that made it.")
    given = [Path(path).expanduser() for path in paths]
    groups = [(path, files_of(path)) for path in given] if any(map(Path.is_dir, given)) else [(given[0], given)]
    return [record for name, group in groups for record in _records(name, group, request)]


def _records(name: Path, files: list[Path], request: Request) -> list[tuple[Path, list[Series]]]:
    as_snapshots = replace(request, layout="snapshots")
    try:
        parts = [_read_checked(file, request) for file in files]
    except MeshError:
        if len(files) == 1 or request.layout != "auto":
            raise
        return _records(name, files, as_snapshots)
    if request.layout == "snapshots":
        record = join_snapshots(files, parts, _with_all_columns(files, parts, request))
        return [(name, [_as_series(record)])]
    if request.layout == "auto" and len(files) > 1 and _are_snapshots(files, parts, request):
        if any(part.first_axis for part in parts):  # as fields, they keep their grid and gain their time
            return _records(name, files, as_snapshots)
        return [(name, [_as_series(join_snapshots(files, parts, _with_all_columns(files, parts, request)))])]
    return [(file, _trajectories(part, file)) for file, part in zip(files, parts, strict=True)]


def _are_snapshots(files: list[Path], parts: list[Arrays], request: Request) -> bool:
    if any(part.members is not None for part in parts):
        return False
    if all(map(is_one_step, parts)):
        return True
    if not are_numbered(files) or any(part.times is not None for part in parts):
        return False
    pair = _with_all_columns(files[:2], parts[:2], request)
    if (mesh := mesh_columns(pair)) and is_mesh(pair[0].states[:, mesh]):
        warn(
            f"The {len(files):,} files share their coordinates, so each was read as one time step. "
            f"If each is a trajectory, give {reader_option('layout', 'table')}."
        )
        return True
    with quietly():
        order = numeric_order(files)
    if mesh or share_a_mesh(pair) or resemble_snapshots([parts[n] for n in order]):
        warn(
            "The rows of each file were read as time, but look like the points of a field. "
            f"If each file is one time step, give {reader_option('layout', 'snapshots')}."
        )
    return False


def _with_all_columns(files: list[Path], parts: list[Arrays], request: Request) -> list[Arrays]:
    """Return tables with the columns that were not chosen too, among which their coordinates may be."""
    if request.chosen_columns is not None and parts[0].names and len(parts[0].states) > 1:
        with suppress(DataError), quietly():  # those columns need not be readable
            return [_read_checked(file, replace(request, columns=None, variables=None)) for file in files]
    return parts


def _trajectories(arrays: Arrays, file: Path) -> list[Series]:
    try:
        members = split_members(arrays)
    except DataError as error:
        raise DataError(f"{file}: {error}") from None
    return [_as_series(without_overlaps(oldest_first(member))) for member in members]


def _read_checked(file: Path, request: Request) -> Arrays:
    """Return a file's arrays with NaN for what is missing. Any error names the file."""
    if not file.is_file():
        problem = "it is not a regular file" if file.exists() else "there is no such file"
        raise DataError(f"Cannot read {file}: {problem}. Check the path.")
    try:
        if request.name_column is None:
            arrays = _read(file, request)
        else:
            arrays = one_state_a_name(
                _read(file, replace(request, member_column=request.name_column, name_column=None))
            )
        return replace(arrays, states=mark_missing(arrays.states, request.markers))
    except SPOpInfError as error:
        raise (MeshError if isinstance(error, MeshError) else DataError)(f"{file}: {error}") from None
    except PermissionError:
        raise DataError(f"Cannot read {file}: permission denied.") from None
    except Warning:  # one that the caller has turned into an error
        raise
    except Exception as error:  # each library has errors of its own for a broken file
        raise DataError(f"Cannot read {file}: it is truncated or damaged ({type(error).__name__}: {error}).") from error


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
    if request.axes is not None:
        raise DataError(f"It is a table, whose rows are times. Leave out {reader_option('axes')}.")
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
    series = replace(series, grid=arrays.grid, places=arrays.places, variable_shapes=arrays.variable_shapes)
    if arrays.times is None:
        return series
    times = as_tensor(np.array(arrays.times.values, dtype=np.float64), "times")
    return replace(series, times=times, time_unit=arrays.times.unit, epoch=arrays.times.epoch)

"""Parquet files: a table whose columns have types."""

import re
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from torch_spopinf._limits import require_memory
from torch_spopinf.data.readers.cf import is_time_name
from torch_spopinf.data.readers.dates import DATE, ParsedTimes, stamps_of
from torch_spopinf.data.readers.extras import import_extra
from torch_spopinf.data.readers.members import member_index, members_clock
from torch_spopinf.data.readers.request import Request
from torch_spopinf.data.readers.selection import chosen_names, label, plain, select
from torch_spopinf.data.readers.series import Arrays
from torch_spopinf.data.times import by_local_days
from torch_spopinf.errors import DataError, reader_option, warn

_PERIODS = {  # pandas stores a period as a count: NumPy's unit, how many make a period, and the start of period zero
    **dict.fromkeys(("Y-DEC", "A-DEC"), ("Y", 1, 0)),
    **dict.fromkeys(("h", "H"), ("h", 1, 0)),
    **dict.fromkeys(("min", "T"), ("m", 1, 0)),
    **dict.fromkeys(("s", "S"), ("s", 1, 0)),
    "Q-DEC": ("M", 3, 0),
    "M": ("M", 1, 0),
    "W-SUN": ("D", 7, -10),
    "D": ("D", 1, 0),
}


def read_parquet(path: Path, request: Request) -> Arrays:
    """Return the chosen columns: by default, all that hold numbers, but for the time and a data frame's index."""
    if request.transpose:
        raise DataError(f"A Parquet file has one snapshot a row. Leave out {reader_option('transpose', True)}.")
    names, columns, index = _load(path, request)
    member = member_index(request, names, len(names))
    chosen = None if request.chosen_columns is None else select(request.chosen_columns, names, len(names))
    if request.time_column is not None:
        stamps = select(request.time_column, names, len(names))
    else:
        stamps = [i for i, column in enumerate(columns) if _holds_dates(column)][:1]
        stamps = stamps or [i for i in index if is_time_name(names[i])][:1]
        stamps = stamps or (members_clock(names) if member is not None else [])
    if chosen is None:
        chosen = _numeric([i for i in range(len(names)) if i not in (*stamps, *index, member)], columns, names)
    for column in chosen:
        if columns[column].dtype.kind not in "fiub":
            raise DataError(f"Column {label(column, names)} holds no numbers. Choose other {reader_option('columns')}.")
    times = _times([columns[i] for i in stamps], [names[i] for i in stamps], request)
    members = None if member is None else columns[member].astype(str)
    return Arrays(np.column_stack([columns[i] for i in chosen]), times, chosen_names(names, chosen), members=members)


def _load(path: Path, request: Request) -> tuple[list[str], list[np.ndarray], list[int]]:
    """Return the names, the columns, and which of them are a data frame's index."""
    with path.open("rb") as stream:
        file = import_extra("pyarrow.parquet", "parquet").ParquetFile(stream)
        size = 24.0 * file.metadata.num_rows * file.metadata.num_columns
        require_memory(size, f"Reading {path.name}", "Save it as .npy, which is read in chunks.")
        table = file.read()
    if not table.num_rows:
        raise DataError("It has no rows of data.")
    frame = table.schema.pandas_metadata or {}
    index = frame.get("index_columns", [])
    types = {column.get("field_name"): str(column.get("numpy_type")) for column in frame.get("columns", [])}
    names = list(map(plain, table.column_names))
    columns = [_as_numpy(table.column(i), name, types.get(name, "")) for i, name in enumerate(table.column_names)]
    indices = [i for i, name in enumerate(table.column_names) if name in index]
    for span in (entry for entry in index if isinstance(entry, dict) and entry.get("name")):  # a range has no column
        name, counts = plain(str(span["name"])), range(span["start"], span["stop"], span["step"])
        if len(counts) == table.num_rows and name not in names and (is_time_name(name) or request.time_column):
            names, columns, indices = [*names, name], [*columns, np.array(counts)], [*indices, len(names)]
    return names, columns, indices


def _as_numpy(column: Any, name: str, pandas_type: str) -> np.ndarray:
    types = import_extra("pyarrow", "parquet").types
    if period := re.fullmatch(r"period\[\d*(.+)\]", pandas_type):
        counts = column.combine_chunks()
        return _period_starts(getattr(counts, "storage", counts).to_numpy(zero_copy_only=False), period[1], name)
    if types.is_timestamp(column.type) and column.type.tz:
        return _without_zone(column)
    if types.is_decimal(column.type) or types.is_boolean(column.type):
        column = column.cast("float64")
    return column.to_numpy()


def _period_starts(counts: np.ndarray, frequency: str, name: str) -> np.ndarray:
    if frequency not in _PERIODS:
        warn(f"Left out column {name!r}, whose periods of {frequency} are not known. Save it as dates.")
        return np.full(len(counts), "period", dtype=object)
    unit, length, start = _PERIODS[frequency]
    return (length * counts + start).astype(f"M8[{unit}]").astype("M8[us]")


def _without_zone(column: Any) -> np.ndarray:
    """Return dates in UTC, unless they go by local days."""
    universal = column.to_numpy()
    with suppress(ValueError):  # this computer does not know the zone
        local = import_extra("pyarrow.compute", "parquet").local_timestamp(column).to_numpy()
        if by_local_days(*(stamps_of(dates[:, None], None).values for dates in (universal, local))):
            return local
    return universal


def _holds_dates(column: np.ndarray) -> bool:
    return column.dtype.kind in "Mm" or (isinstance(column[0], str) and bool(DATE.fullmatch(column[0])))


def _numeric(candidates: list[int], columns: list[np.ndarray], names: list[str]) -> list[int]:
    keep = []
    for i in candidates:
        if columns[i].dtype.kind in "fiu" and not np.isnan(columns[i]).all():
            keep.append(i)
        elif not _holds_dates(columns[i]) and _resembles_numbers(columns[i]):
            warn(f"Left out column {label(i, names)}, which is empty, or holds text or lists in place of numbers.")
    if not keep:
        raise DataError("It has no column of numbers beside the time.")
    return keep


def _resembles_numbers(column: np.ndarray) -> bool:
    return not isinstance(column[0], str) or column[0].lstrip("-+ ")[:1].isdigit()


def _times(columns: list[np.ndarray], names: list[str], request: Request) -> ParsedTimes | None:
    if not columns:
        return None
    with suppress(*([DataError] if request.time_column is None else [])):  # dates that nobody asked for are just text
        return stamps_of(np.column_stack(columns), request.date_format, names)
    return None

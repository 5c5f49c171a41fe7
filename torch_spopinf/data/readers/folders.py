"""The files of a folder, and the order that their names give them."""

import re
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from torch_spopinf.data.readers.dates import numeric_times
from torch_spopinf.data.readers.selection import listing
from torch_spopinf.data.regular import SKIPPED
from torch_spopinf.errors import DataError, warn

_WHOLE = re.compile(r"\d+")
_DECIMAL = re.compile(r"\d+(?:\.\d+)?(?:[eE][-+]\d+)?")


def files_of(path: Path) -> list[Path]:
    """Return a file alone, or those of a folder whose names differ only in their numbers."""
    if not path.is_dir():
        return [path]
    if any((path / mark).exists() for mark in (".zgroup", ".zarray", "zarr.json")):
        raise DataError(
            f"{path} is a Zarr store, which is not read. In Python, open it with xarray.open_zarr and pass on the "
            "variable, or save that as NetCDF."
        )
    files = sorted(file for file in path.iterdir() if file.is_file() and not file.name.startswith("."))
    if not files:
        raise DataError(f"The folder {path} holds no file. Name the files, or the folder that holds them.")
    (usual, count), *others = Counter(map(_pattern, files)).most_common()
    if others and others[0][1] == count:
        raise DataError(f"The folder {path} holds {listing([usual, *dict(others)], 5)}. Name the files to read.")
    if others:
        warn(f"Read the {count:,} files {usual} in {path}, and left out {listing(list(dict(others)), 5)}.")
    return [file for file in files if _pattern(file) == usual]


def are_numbered(files: Sequence[Path]) -> bool:
    """Whether the paths differ, and only in their numbers."""
    return len(set(files)) == len(files) and len({_DECIMAL.sub("*", str(file)) for file in files}) == 1


def numeric_order(files: Sequence[Path]) -> list[int]:
    """Return the indices that put 2 before 10, and warn of a hole in the numbers. Other names stay as they are given.

    A point may be a decimal one, as in ``t0.25``, or part two counts, as in ``run1.25``. Even steps tell which.
    """
    if len(files) < 2 or not are_numbered(files):
        return list(range(len(files)))
    readings = [[list(map(float, form.findall(str(file)))) for file in files] for form in (_DECIMAL, _WHOLE)]
    tables = [np.array(rows) for rows in readings if len(set(map(len, rows))) == 1]
    varying = [table[:, np.ptp(table, axis=0) > 0] for table in tables]
    counts = [_as_count(table) for table in varying if table.shape[1] == 1]
    if not counts:
        return sorted(range(len(files)), key=readings[0].__getitem__)
    count = next((count for count in counts if not len(_holes(count))), counts[0])
    order = np.argsort(count, kind="stable").tolist()
    for hole in _holes(count)[:1]:
        warn(
            f"The numbers of the files jump between {files[order[hole]]} and {files[order[hole + 1]]}, but these are "
            "taken as one step apart. Add any file that is missing."
        )
    return order


def _pattern(file: Path) -> str:
    return _DECIMAL.sub("*", file.name)


def _as_count(column: np.ndarray) -> np.ndarray:
    return numeric_times(column).values  # 20240201 is one day after 20240131


def _holes(count: np.ndarray) -> np.ndarray:
    steps = np.diff(np.sort(count))
    return np.flatnonzero(steps > SKIPPED * steps.min())

"""Files that each hold one time step, as solvers and cameras write them: how to know them, and their one record."""

import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from torch_spopinf._limits import require_memory
from torch_spopinf.data.readers.cf import on_clock_of
from torch_spopinf.data.readers.dates import ParsedTimes
from torch_spopinf.data.readers.folders import numeric_order
from torch_spopinf.data.readers.series import Arrays, Places
from torch_spopinf.errors import DataError, reader_option

_SPACE = re.compile(
    r"([xyz]([-_ ]?(coord(inate)?|pos(ition)?))?|(points?|coord(inate)?s?|pos(ition)?)[-_: ]?[012xyz]"
    r"|lat(itude)?|lon(gitude)?)( ?[\[(].*|[ _][mcµu]?m| px| pixels?)?",
    re.IGNORECASE,
)
_COMPARED = 4096  # values of each file that are looked at


def is_one_step(arrays: Arrays) -> bool:
    """Whether a file says that it holds one time: by one row, by one stamp, or by a first axis that is space."""
    if arrays.times is not None:
        return bool(np.ptp(arrays.times.values) == 0)
    return len(arrays.states) == 1 or bool(_SPACE.fullmatch(arrays.first_axis))


def mesh_columns(tables: Sequence[Arrays]) -> list[int]:
    """Return the columns that are named as coordinates, and hold the same values in every table."""
    first = tables[0]
    if first.states.ndim > 2 or any(table.states.shape != first.states.shape for table in tables):
        return []
    named = [column for column, name in enumerate(first.names or ()) if _SPACE.fullmatch(name)]
    mesh = [i for i in named if all(np.array_equal(*np.sort([t.states[:, i], first.states[:, i]])) for t in tables)]
    return mesh if np.ptp(first.states[:, mesh], axis=0).any() else []


def is_mesh(coordinates: np.ndarray) -> bool:
    """Whether columns ``(rows, k)`` are surely places. One that only rises may be the time under the name x."""
    varying = coordinates[:, np.ptp(coordinates, axis=0) > 0]
    return varying.shape[1] > 1 or bool((np.diff(varying, axis=0) <= 0).any())


def share_a_mesh(tables: Sequence[Arrays]) -> bool:
    """Whether tables without names begin with the same two columns, as the coordinates of a mesh would be."""
    first = tables[0].states
    if tables[0].names or first.ndim != 2 or first.shape[1] < 3 or any(t.states.shape != first.shape for t in tables):
        return False
    same = [all(np.array_equal(table.states[:, n], first[:, n]) for table in tables) for n in range(first.shape[1])]
    return all(same[:2]) and not all(same) and bool(np.ptp(first[:, :2], axis=0).all())


def resemble_snapshots(parts: Sequence[Arrays]) -> bool:
    """Whether files without times, in order, change less from one to the next than their own rows do."""
    if len(parts) < 3 or len({part.states.shape for part in parts}) > 1 or len(parts[0].states) < 2:
        return False
    width = min(parts[0].states[0].size, _COMPARED // 8)
    values = np.stack([part.states[: _COMPARED // width] for part in parts[:8]], dtype=np.float64)
    values = values.reshape(*values.shape[:2], -1)[..., :width]
    across, along = (np.nan_to_num(np.abs(np.diff(values, axis=axis))).mean((0, 1)) for axis in (0, 1))
    return bool(across.any() and np.mean((across < along)[across > 0]) > 0.5)


def join_snapshots(files: Sequence[Path], parts: Sequence[Arrays], wholes: Sequence[Arrays]) -> Arrays:
    """Return the record, in the order of the stamps or else of the names. `wholes` have the unchosen columns too."""
    for file, part in zip(files, parts, strict=True):
        _check_alike(part, parts[0], file, files[0])
    require_memory(2.0 * sum(part.states.nbytes for part in parts), "Joining the files", "Save them as one .npy file.")
    order, times = _in_time(files, parts)
    steps = [_as_snapshot(part) for part in _without_mesh(parts, wholes, order[0])]
    first = steps[0]
    grid = replace(first.grid, end=float(np.nanmax(times.values))) if first.grid and times else first.grid
    states, places = np.concatenate([steps[n].states for n in order]), Places("file", [files[n].name for n in order])
    return replace(first, states=states, times=times, grid=grid, places=places)


def _in_time(files: Sequence[Path], parts: Sequence[Arrays]) -> tuple[list[int], ParsedTimes | None]:
    """Return the order of the files, and their stamps in that order."""
    if (clock := parts[0].times) is None:
        return numeric_order(files), None
    stamps = np.array([_time(part, clock, file) for part, file in zip(parts, files, strict=True)])
    order = np.argsort(stamps, kind="stable").tolist()
    return order, clock._replace(values=stamps[order])


def _check_alike(part: Arrays, first: Arrays, file: Path, first_file: Path) -> None:
    if part.times is not None and not is_one_step(part):
        raise DataError(f"{file} holds several times, so it is no snapshot. Leave out {reader_option('layout')}.")
    differences = {
        f"their shapes, {part.states.shape} and {first.states.shape}": part.states.shape != first.states.shape,
        "the names or the order of their columns": part.names != first.names,
        "having a time": (part.times is None) != (first.times is None),
        "their variables, units or coordinates": _geometry(part) != _geometry(first),
    }
    for what in filter(differences.get, differences):
        raise DataError(f"The snapshots {file} and {first_file} differ in {what}. Save them alike, or leave one out.")


def _geometry(part: Arrays) -> str | None:
    return None if part.grid is None else replace(part.grid, clock={}, end=0.0).to_json()


def _without_mesh(parts: Sequence[Arrays], wholes: Sequence[Arrays], earliest: int) -> Sequence[Arrays]:
    """Put every table's points in the earliest one's order, and leave out the coordinates unless they were chosen."""
    if not (mesh := mesh_columns(wholes)):
        return parts
    names = parts[0].names or []
    kept = [column for column in range(len(names)) if parts is not wholes or column not in mesh]
    if not kept:
        raise DataError("The snapshots hold nothing but the same coordinates. Check the files.")
    orders = [np.lexsort(whole.states[:, mesh].T) for whole in wholes]
    ranks = np.argsort(orders[earliest])
    return [
        replace(part, states=part.states[order[ranks]][:, kept], names=[names[column] for column in kept])
        for part, order in zip(parts, orders, strict=True)
    ]


def _as_snapshot(part: Arrays) -> Arrays:
    """Return states ``(1, ...)``. The named columns of a table are its variables, and follow one another."""
    if len(part.states) == 1:
        return part
    if part.states.ndim > 2 or (part.names is None and part.states.shape[1] > 1):
        return replace(part, states=part.states[None], names=None, variable_sizes=None)
    points, columns = part.states.shape
    sizes = [points] * columns if columns > 1 else None
    return replace(part, states=part.states.T.reshape(1, -1), names=None, variable_sizes=sizes)


def _time(step: Arrays, first: ParsedTimes, file: Path) -> float:
    times = None if step.times is None else on_clock_of(first, step.times)
    if times is None:
        raise DataError(f"{file} has another unit of time or calendar than the first file. Save them alike.")
    return float(times[0])

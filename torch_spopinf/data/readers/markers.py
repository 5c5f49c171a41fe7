"""Numbers that stand for a missing value."""

from collections.abc import Sequence

import numpy as np

from torch_spopinf._limits import require_memory
from torch_spopinf._tensors import as_tensor
from torch_spopinf.data.gaps import missing_limit
from torch_spopinf.errors import reader_option, warn

_CUSTOMARY = (
    *(-9.9, -9.99, -99, -99.9, -99.99, -99.999, -999, -999.9, -999.99, -9999, -9999.9, -9999.99, -99999, -32768),
    *(99.9, 99.99, 999, 999.9, 999.99, 9999, 9999.9, 99999),
)
_CHUNK_VALUES = 2**20
_MOST_SUSPECTS = 8  # columns looked at for each kind of marker, since each look passes through the whole file
_LEAST_LEVELS = 10  # a column with fewer other values is a switch or a code, whose levels may lie far apart


def mark_missing(states: np.ndarray, markers: Sequence[float]) -> np.ndarray:
    """Return floating-point states with NaN for fill values and `markers`. Clean states are not copied."""
    if states.dtype.kind != "f" or states.itemsize < 4:
        require_memory(8.0 * states.size, "Converting the states", "Save them as float32 or float64.")
        states = states.astype(np.float64)
    declared = np.array(markers).astype(states.dtype)  # -99.9 must be compared in the file's precision
    step = max(1, _CHUNK_VALUES // states[0].size)
    sample = states[:: 1 + len(states) // max(step, 8)].reshape(-1, 1, states[0].size)
    limit = missing_limit(as_tensor(sample, "states")).numpy().reshape(states.shape[1:])
    lowest, highest = np.full(states.shape[1:], np.nan), np.full(states.shape[1:], np.nan)
    for start in range(0, len(states), step):
        block = states[start : start + step]
        absent = (np.abs(block) >= limit) | np.isin(block, declared)
        if absent.any():
            if not states.flags.writeable:
                require_memory(states.nbytes, "Marking the missing values", "Store them as NaN in the file.")
                states = np.array(states)
            block = states[start : start + step]
            block[absent] = np.nan
        lowest, highest = np.fmin(lowest, np.fmin.reduce(block)), np.fmax(highest, np.fmax.reduce(block))
    _warn_of_undeclared(states, lowest, highest)
    return states


def evident_markers(column: np.ndarray) -> list[float]:
    """Return the customary markers in a column that lie far from its other values."""
    measured = column[~np.isin(column, _CUSTOMARY)]
    return [marker for marker in _CUSTOMARY if marker in column and _stands_apart(marker, measured)]


def _stands_apart(marker: float, column: np.ndarray) -> bool:
    others = column[(column != marker) & ~np.isnan(column)]
    return len(others) > 0 and bool(np.abs(others - marker).min() > np.ptp(others))


def _is_marker(value: np.floating, column: np.ndarray) -> bool:
    """A marker lies far from the other values, and is a customary one or else recurs among values that vary."""
    if not _stands_apart(float(value), column):
        return False
    if value in np.array(_CUSTOMARY, dtype=column.dtype):
        return True
    return (column == value).sum() > 1 and len(np.unique(column)) > _LEAST_LEVELS


def _warn_of_undeclared(states: np.ndarray, lowest: np.ndarray, highest: np.ndarray) -> None:
    """Warn if a column's extreme is a marker. Those are customary or whole numbers; zero is as often a true value."""
    extremes, customary = np.stack([lowest, highest]), np.array(_CUSTOMARY, dtype=states.dtype)
    usual = np.stack([np.isin(lowest, customary[customary < 0]), np.isin(highest, customary[customary > 0])])
    whole = (extremes == extremes.round()) & (extremes != 0)
    for suspects in (usual & (lowest < highest), whole & (lowest < highest)):
        largest_first = np.argsort(-np.abs(extremes[suspects]), kind="stable")
        for side, *place in np.argwhere(suspects)[largest_first[:_MOST_SUSPECTS]]:
            marker = states.dtype.type(extremes[side, *place])
            if _is_marker(marker, states[:, *place]):
                value = int(marker) if marker % 1 == 0 and abs(marker) < 1e15 else float(f"{marker:g}")
                warn(f"{value} looks like a marker of missing data. If so, give {reader_option('missing', value)}.")
                return

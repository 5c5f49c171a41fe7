"""Numbers that stand for a missing value."""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from torch_spopinf._limits import require_memory
from torch_spopinf._tensors import as_tensor
from torch_spopinf.data.gaps import missing_limit
from torch_spopinf.errors import reader_option, warn, wording

_CUSTOMARY = (
    *(-9.9, -9.99, -9.999, -99, -99.9, -99.99, -99.999, -999, -999.9, -999.99, -999.999),
    *(-9999, -9999.9, -9999.99, -99999, -32768),
    *(9.99, 9.999, 99.9, 99.99, 99.999, 999, 999.9, 999.99, 9999, 9999.9, 99999),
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
    _warn_of_undeclared(suspected_markers(states, lowest, highest, _MOST_SUSPECTS))
    return states


def evident_markers(column: np.ndarray) -> list[float]:
    """Return the customary markers in a column that lie far from its other values."""
    customary = np.array(_CUSTOMARY, dtype=column.dtype)
    measured = column[~np.isin(column, customary)]
    return [marker for marker in customary[np.isin(customary, column)].tolist() if _stands_apart(marker, measured)]


def _stands_apart(marker: float, column: np.ndarray) -> bool:
    others = column[(column != marker) & ~np.isnan(column)]
    return len(others) > 0 and bool(np.abs(others - marker).min() > np.ptp(others))


def suspected_markers(
    states: np.ndarray, lowest: np.ndarray, highest: np.ndarray, most: int | None = None
) -> Iterator[tuple[tuple[int, ...], float]]:
    """Yield each marker in states ``(time, ...)``, after the place of its column.

    A marker lies far from the other values of its column. It is a customary one, or else a whole number that recurs
    among values that vary. Zero is as often a true value.

    Args:
        states: The values of the file.
        lowest: The lowest value of each column.
        highest: The highest value of each column.
        most: The number of columns to look at for each of the two kinds. Default: all.
    """
    extremes, customary = np.stack([lowest, highest]), np.array(_CUSTOMARY, dtype=states.dtype)
    usual = np.stack([np.isin(lowest, customary[customary < 0]), np.isin(highest, customary[customary > 0])])
    whole = (extremes == extremes.round()) & (extremes != 0) & ~usual
    for suspects in (usual & (lowest < highest), whole & (lowest < highest)):
        largest_first = np.argsort(-np.abs(extremes[suspects]), kind="stable")
        for side, *place in np.argwhere(suspects)[largest_first[:most]].tolist():
            column, value = states[:, *place], float(extremes[side, *place])
            if usual[side, *place]:
                yield from ((tuple(place), marker) for marker in evident_markers(column))
            elif _stands_apart(value, column) and _recurs(value, column):
                yield tuple(place), value


def is_beyond_doubt(values: np.ndarray) -> np.ndarray:
    """Return which values are markers that hardly any sensor could show, such as -999."""
    return np.isin(values, np.array(_CUSTOMARY, dtype=values.dtype)) & (values <= -99)


def spelled(markers: Iterable[float]) -> list[str]:
    """Return the distinct markers as a user would type them."""
    words = (str(int(value)) if value % 1 == 0 and abs(value) < 1e15 else f"{value:g}" for value in markers)
    return list(dict.fromkeys(words))


def _recurs(value: float, column: np.ndarray) -> bool:
    return (column == value).sum() > 1 and len(np.unique(column)) > _LEAST_LEVELS


def _warn_of_undeclared(suspects: Iterable[tuple[tuple[int, ...], float]]) -> None:
    words = spelled(marker for _, marker in suspects)
    if len(words) == 1:
        value = float(words[0]) if set(words[0]) & set(".e") else int(words[0])
        warn(f"{words[0]} looks like a marker of missing data. If so, give {reader_option('missing', value)}.")
    elif words:
        remedy = wording(f"missing=[{', '.join(words)}]", f"--missing={','.join(words)}")
        warn(f"{', '.join(words)} look like markers of missing data. If so, give {remedy}.")

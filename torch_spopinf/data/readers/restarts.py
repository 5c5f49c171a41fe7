"""Rows out of order: those listed newest first, and those that a restarted solver wrote a second time."""

import numpy as np

from torch_spopinf.data.readers.series import Arrays
from torch_spopinf.errors import warn

ROWS_A_RESTART = 20  # time that stalls more often than this has too few digits, or is several members' time
RESUMES = 1.5  # after a restart, the next step is at most this many times a long one; after a misplaced row, it is more
LONG_STEP = 0.9  # the quantile of the steps that counts as long


def oldest_first(arrays: Arrays) -> Arrays:
    """Reverse the rows if their dates fall throughout. Plain numbers that fall may be ages, which are in order."""
    if arrays.times is None or (arrays.times.epoch is None and arrays.times.clock is None):
        return arrays
    steps = np.diff(arrays.times.values[np.isfinite(arrays.times.values)])
    if (steps > 0).any() or not steps.any():
        return arrays
    warn("The dates run from the newest to the oldest, so the rows were reversed.")
    return arrays.take(np.arange(len(arrays.states))[::-1])


def without_overlaps(arrays: Arrays) -> Arrays:
    """Keep the later rows where time steps back and then goes on. Any other disorder is left for the fit to refuse.

    A table's dates may be in local time, which repeats an hour each autumn, so of those only exact copies are dropped.
    """
    if arrays.times is None:
        return arrays
    rows = np.flatnonzero(np.isfinite(arrays.times.values))
    times = arrays.times.values[rows]
    resumed = np.flatnonzero(np.diff(times) <= 0) + 1
    if not len(resumed) or not _are_restarts(times, resumed):
        return arrays
    earliest_after = np.minimum.accumulate(times[::-1])[::-1][1:]
    superseded = rows[:-1][times[:-1] >= earliest_after]
    local_time = arrays.times.unit == "days" and arrays.times.clock is None
    if local_time and not np.array_equal(arrays.states[superseded], arrays.states[superseded + 1], equal_nan=True):
        return arrays
    others = f" and {len(resumed) - 1} more" if len(resumed) > 1 else ""
    warn(
        f"Time repeats or steps back at {arrays.places.of(rows[resumed[0]])}{others}, as after a solver's restart. "
        f"Kept the later rows, and left out the {len(superseded):,} that they replace."
    )
    return arrays.take(np.setdiff1d(np.arange(len(arrays.states)), superseded))


def _are_restarts(times: np.ndarray, resumed: np.ndarray) -> bool:
    steps = np.diff(times)
    if len(resumed) > max(1, len(times) // ROWS_A_RESTART) or not (steps > 0).any():
        return False
    stepped_back = resumed[steps[resumed - 1] < 0]
    if (times[stepped_back] <= times[0]).any() or len(steps) in stepped_back:  # another run, or a stray last row
        return False
    return bool((steps[stepped_back] <= RESUMES * np.quantile(steps[steps > 0], LONG_STEP)).all())

"""Each sensor's own series, with NaN in its gaps: its neighbouring values, lines between them, and gross errors."""

import numpy as np
import torch
from torch import Tensor

from torch_spopinf._devices import median_along
from torch_spopinf.data.readers.markers import is_beyond_doubt, spelled, suspected_markers
from torch_spopinf.errors import warn

TAIL = 0.05  # the most of a sensor's readings that can be spikes
GROSS = 10.0  # a spike is this many times as far from the median as any ordinary reading
LEAST_JUDGED = 20  # ordinary readings, with fewer of which a sensor shows no usual range


def neighbours(seen: Tensor) -> tuple[Tensor, Tensor]:
    """Return the latest row so far, and the next, at which each column was `seen`. Beyond its ends they are one."""
    rows = torch.arange(len(seen), device=seen.device)[:, None].expand_as(seen)
    earlier = rows.where(seen, -1).cummax(0).values
    later = rows.where(seen, len(seen)).flip(0).cummin(0).values.flip(0)
    earlier, later = earlier.where(earlier >= 0, later), later.where(later < len(seen), earlier)
    return earlier.clamp(0, len(seen) - 1), later.clamp(0, len(seen) - 1)


def interpolated(values: Tensor) -> Tensor:
    """Return columns ``(time, p)`` with straight lines through their gaps, and level beyond their ends."""
    earlier, later = neighbours(values.isfinite())
    rows = torch.arange(len(values), device=values.device)[:, None]
    share = (rows - earlier).to(values) / (later - earlier).clamp(min=1)
    return torch.lerp(values.gather(0, earlier), values.gather(0, later), share)


def without_errors(values: Tensor) -> Tensor:
    """Return columns ``(time, p)`` with NaN for markers and lone spikes, any of which would spoil the estimate."""
    array = values.detach().cpu().numpy()
    is_marker = np.zeros(array.shape, dtype=bool)
    lowest, highest = np.fmin.reduce(array), np.fmax.reduce(array)
    suspects = list(suspected_markers(array, lowest, highest))
    # A dead sensor, or one new row, has no other values to compare with.
    only_a_marker = (lowest == highest) & is_beyond_doubt(lowest)
    suspects += [((column,), float(lowest[column])) for column in np.flatnonzero(only_a_marker).tolist()]
    for (column,), marker in suspects:
        is_marker[:, column] |= array[:, column] == marker
    if suspects:
        words = ", ".join(spelled(marker for _, marker in suspects))
        warn(f"Readings of {words} were taken for markers of missing data, and left out: {is_marker.sum():,} in all.")
    values = values.masked_fill(torch.from_numpy(is_marker).to(values.device), torch.nan)
    spikes = _lone_spikes(values.detach())
    for row, column in spikes.nonzero()[:1].tolist():
        warn(
            f"Single readings far beyond all the others of their sensor were left out as errors: {int(spikes.sum())} "
            f"in all, the first {float(values[row, column]):.6g} in row {row} of column {column}."
        )
    return values.masked_fill(spikes, torch.nan)


def _lone_spikes(values: Tensor) -> Tensor:
    """Return which readings lie far beyond all the ordinary ones, and have ordinary ones before and after them.

    A real burst is neither: it rises and falls through values in between, and so do a sensor's other bursts.
    """
    seen = values.isfinite()
    distances = (values - median_along(values, 0)).abs()
    ordered = distances.sort(0).values  # NaN comes last
    ranks = torch.arange(1, len(values), device=values.device)[:, None]
    in_tail = ranks >= ((1 - TAIL) * seen.sum(0)).clamp(min=LEAST_JUDGED)
    is_leap = in_tail & (ordered[1:] > GROSS * ordered[:-1]) & (ordered[:-1] > 0)
    if not is_leap.any():
        return torch.zeros_like(seen)
    far = distances >= ordered[1:].where(is_leap, torch.inf).amin(0)
    earlier, later = neighbours(seen)
    rows = torch.arange(len(values), device=values.device)[:, None]
    before, after = earlier.roll(1, 0), later.roll(-1, 0)
    beside_another = (far.gather(0, before) & (before < rows)) | (far.gather(0, after) & (after > rows))
    return far & ~beside_another

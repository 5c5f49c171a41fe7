"""Each sensor's own series, with NaN in its gaps: its neighbouring values, lines between them, and gross errors."""

import torch
from torch import Tensor

from torch_spopinf.errors import warn

TAIL = 0.05  # the share of a sensor's values on each side of its usual range
GROSS = 10.0  # times that range, from which a value beyond it is no measurement: over 30 standard deviations
LEAST_JUDGED = 20  # values, with fewer of which a sensor shows no usual range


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


def without_outliers(values: Tensor) -> Tensor:
    """Return columns ``(time, p)`` with NaN for gross errors, one of which would set the noise and spoil a fit."""
    ordered, counts = values.detach().sort(0).values, values.isfinite().sum(0, keepdim=True)  # NaN comes last
    tail = (TAIL * counts).long()
    low, high = ordered.gather(0, tail), ordered.gather(0, (counts - 1 - tail).clamp(min=0))
    gross = (torch.maximum(low - values, values - high) > GROSS * (high - low)) & (high > low)
    gross &= counts >= LEAST_JUDGED
    for row, column in gross.nonzero()[:1].tolist():
        warn(
            f"Values far beyond their sensor's usual range were left out as errors: {int(gross.sum())} in all, the "
            f"first {float(values[row, column]):.6g} in row {row} of column {column}. If they are real, as in a series "
            "with bursts, observe its logarithm."
        )
    return values.masked_fill(gross, torch.nan)

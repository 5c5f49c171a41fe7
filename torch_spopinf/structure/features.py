"""What a memory's network sees of the recent past, and what its answer means. Both steppers follow this."""

from collections.abc import Sequence

import torch
from torch import Tensor

CHANNELS = 5
RESIDUALS = 3  # the most recent ones that the channels are made of
FEATURE_LIMIT = 5.0  # standard deviations at which a feature levels off, so that a burst cannot swamp the rest
CHANGE_LIMIT = 10.0  # the largest change of the term, in standard deviations of one step's noise
LOG_SCALE_LIMIT = 3.0  # the noise can shrink or grow twentyfold


def channels(states: Sequence[Tensor], residuals: Sequence[Tensor], center: Tensor) -> Tensor:
    """Return the state, its last step, and the last residual with its first two differences, ``(n, 5, r)``.

    Successive residuals are nearly equal on a smooth record, so it is their differences that tell a network something.
    """
    newer, older = residuals[-1] - residuals[-2], residuals[-2] - residuals[-3]
    return torch.stack([states[-1] - center, states[-1] - states[-2], residuals[-1], newer, newer - older], dim=-2)


def levelled(values: Tensor, limit: float) -> Tensor:
    """Return values that are as they were near zero, and approach `limit` in size."""
    return values * (1 + (values / limit).square()).rsqrt()

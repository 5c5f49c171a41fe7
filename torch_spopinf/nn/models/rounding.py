"""Whether a fitted layer's drift survives a dtype of fewer digits."""

import torch
from torch import Tensor

BLURRED_STEP = 1e-2  # the share of a step that rounding may reach. The error has one sign, so it adds up over a run.
AT_REST = 1e-12  # a state whose step is a smaller share of it is constant, and has no step to blur


def blurs_step(terms: Tensor, state: Tensor, sigma: Tensor, dt: float, dtype: torch.dtype) -> bool:
    """Whether rounding the `terms` ``(r, p)`` of the drift at a typical `state` to `dtype` spoils a step from there.

    Far from the origin the terms are large and cancel, so their rounding can exceed both their sum and the noise.
    """
    error = torch.finfo(dtype).eps / 2 * terms.abs().sum(1) * dt
    step = terms.sum(1).abs() * dt + sigma * dt**0.5
    return bool(((error > BLURRED_STEP * step) & (step > AT_REST * state.abs())).any())

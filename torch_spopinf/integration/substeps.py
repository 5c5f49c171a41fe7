"""Choosing a step that resolves a model."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torch_spopinf.structure.signals import Signals

TURN = 0.35  # the most that the fastest mode may turn or decay in one RK4 step, at a typical state
LEEWAY = 3  # how many times that is allowed at the most extreme state, where only stability matters
RENEWAL = 0.02  # adding noise after the drift inflates a variance by about this share of it
MOST = 1000
SEASON_STEPS = 6  # in a period of the highest harmonic, which is then right to a twentieth


def stable_substeps(jacobian: Callable[[Tensor], Tensor], sigma: Tensor, states: Tensor, dt: float) -> int:
    """Return in how many parts RK4-plus-noise should take a step `dt` among states ``(n, r)``."""
    extremes = torch.cat([states.argmin(0), states.argmax(0)])
    probes = torch.cat([states[:: max(len(states) // 16, 1)], states[extremes[:: max(len(extremes) // 16, 1)]]])
    slopes = jacobian(probes)
    rates = torch.linalg.eigvals(slopes).abs().amax(1)
    fastest = torch.maximum(rates.median(), rates.max() / LEEWAY)
    variance = states.var(0, correction=0)
    renewal = (sigma.square() / (2 * variance)).nan_to_num(0, math.inf)  # of a lone state, only the decay is known
    renewal = renewal.clamp(max=slopes.diagonal(dim1=1, dim2=2).abs().mean(0)).max()  # no faster than a state decays
    return min(max(math.ceil(dt * max(float(fastest) / TURN, float(renewal) / RENEWAL)), 1), MOST)


def season_substeps(signals: Signals, dt: float) -> int:
    """Return in how many parts a step `dt` follows the season, which is constant within each."""
    if signals.period is None:
        return 1
    return min(max(round(dt * SEASON_STEPS * signals.harmonics / signals.period), 1), MOST)

"""Choosing a step that resolves a model."""

import math

import torch
from torch import Tensor

from torch_spopinf.structure.drift import jacobian
from torch_spopinf.structure.monomials import Operators

TURN = 0.3  # the most that the fastest mode may turn or decay in one RK4 step
RENEWAL = 0.02  # adding noise after the drift inflates a variance by about this share of it
MOST = 1000


def stable_substeps(operators: Operators, sigma: Tensor, states: Tensor, dt: float) -> int:
    """Return in how many parts RK4-plus-noise should take a step `dt` among states ``(n, r)``."""
    extremes = torch.cat([states.argmin(0), states.argmax(0)])
    probes = torch.cat([states[:: max(len(states) // 16, 1)], states[extremes[:: max(len(extremes) // 16, 1)]]])
    fastest = torch.linalg.eigvals(jacobian(operators, probes)).abs().max()
    variance = states.var(0, correction=0)
    renewal = (sigma.square() / (2 * variance)).where(variance > 0, 0).max().clamp(max=fastest)
    return min(max(math.ceil(dt * max(float(fastest) / TURN, float(renewal) / RENEWAL)), 1), MOST)

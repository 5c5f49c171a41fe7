"""Choosing a step that resolves a model."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import normalize

from torch_spopinf.structure.kinds import NUDGE
from torch_spopinf.structure.signals import Signals

TURN = 0.35  # the most that the fastest mode may turn or decay in one RK4 step, at a typical state
LEEWAY = 3  # how many times that is allowed at the most extreme state, where only stability matters
RENEWAL = 0.02  # adding noise after the drift inflates a variance by about this share of it
MOST = 1000
FIELDS = 3  # of a lattice's that are looked at, each of which has many sites
POWERS = 8  # iterations that find the fastest mode, and as many that measure it
SEASON_STEPS = 6  # in a period of the highest harmonic, which is then right to a twentieth
STIFF = 16  # RK4 steps in one step: the fastest mode then turns full circle between two snapshots
COSTLY = 64  # substeps, where most models need one to four
EXPONENTIAL_COST = 4  # RK4 substeps that one of the exponential method must replace, to be worth taking
STABLE = {"euler": 2.0, "rk4": 2.78}  # the decay in one step beyond which each method blows up
TOLERATED = 0.1  # the error of RK4 in a step, as a share of the noise that the step adds
MOST_REFINEMENT = 8  # times the substeps that a model with more noise would get


class Stepping(NamedTuple):
    """How a run takes each of its steps."""

    method: str
    substeps: int


def drift_substeps(fastest: float, noise: float, dt: float, turn: float = TURN) -> float:
    """Return the substeps that the `fastest` mode needs, for a `noise` amplitude in units of the states' size.

    RK4 errs by ``turn^4 / 120`` of the distance that the mode covers. That is nothing beside the noise of most models,
    but a fit of high order to a smooth record is accurate enough for it to matter. Such a fit gets more substeps,
    though never so many that it would count as stiff.
    """
    stable = dt * fastest / turn
    if not noise > 0 or not fastest > 0:
        return stable
    accurate_turn = (120 * TOLERATED * noise / (fastest * math.sqrt(dt))) ** 0.25
    return max(stable, min(stable * min(TURN / accurate_turn, MOST_REFINEMENT), STIFF))


def stable_substeps(
    jacobian: Callable[[Tensor], Tensor],
    sigma: Tensor,
    states: Tensor,
    dt: float,
    noisy: bool = True,
    exact: Tensor | float = 0,
) -> int:
    """Return in how many parts RK4 should take a step `dt` among states ``(n, r)``. A `noisy` run may need more.

    The `exact` part of the Jacobian is integrated exactly, and needs none.
    """
    extremes = torch.cat([states.argmin(0), states.argmax(0)])
    probes = torch.cat([states[:: max(len(states) // 16, 1)], states[extremes[:: max(len(extremes) // 16, 1)]]])
    slopes = jacobian(probes) - exact
    rates = torch.linalg.eigvals(slopes).abs().amax(1)
    fastest = torch.maximum(rates.median(), rates.max() / LEEWAY)
    variance = states.var(0, correction=0)
    renewal = (sigma.square() / (2 * variance)).nan_to_num(0, math.inf)  # of a lone state, only the decay is known
    renewal = renewal.clamp(max=slopes.diagonal(dim1=1, dim2=2).abs().mean(0)).max()  # no faster than a state decays
    size = variance.sum().sqrt() if len(states) > 1 else states.norm()
    for_drift = drift_substeps(float(fastest), float(sigma.norm() / size), dt)
    return min(max(math.ceil(max(for_drift, noisy * dt * float(renewal) / RENEWAL)), 1), MOST)


def local_substeps(drift: Callable[[Tensor], Tensor], renewal: float, states: Tensor, dt: float, noisy: bool) -> int:
    """The same for fields on a lattice, where the noise replaces the variance at the rate `renewal`."""
    sizes = states.abs().amax(1)
    probes = torch.cat([states[:: math.ceil(len(states) / FIELDS)], states[sizes.argmax()][None]])
    fastest = float(fastest_rates(drift, probes).nan_to_num(0, 0).max())
    for_drift = drift_substeps(fastest, math.sqrt(2 * renewal), dt, LEEWAY * TURN)
    return min(max(math.ceil(max(for_drift, noisy * dt * min(renewal, fastest) / RENEWAL)), 1), MOST)


def fastest_rates(drift: Callable[[Tensor], Tensor], states: Tensor) -> Tensor:
    """Return the Jacobian's spectral radius at states ``(n, r)``, by power iteration on differences."""
    size = NUDGE * states.norm(dim=1, keepdim=True).max()
    size = size.where(size > 0, NUDGE)
    rates = drift(states)
    growth = []
    direction = torch.arange(1, 1 + states.shape[1], device=states.device).to(states).square().sin().expand_as(states)
    for _ in range(2 * POWERS):
        direction = (drift(states + size * normalize(direction, eps=1e-150)) - rates) / size
        growth.append(direction.norm(dim=1))
    return torch.stack(growth[POWERS:]).log().mean(0).exp()


def season_substeps(signals: Signals, dt: float) -> int:
    """Return in how many parts a step `dt` follows the season, which is constant within each."""
    if signals.period is None:
        return 1
    return min(max(round(dt * SEASON_STEPS * signals.harmonics / signals.period), 1), MOST)

"""The true systems behind the hybrid experiments."""

from functools import cache

import numba
import numpy as np
import torch

import torch_spopinf as sp

SLOW, FAST = 8, 32  # K slow variables, each with J fast ones
FORCING, COUPLING, AMPLITUDE_RATIO, TIME_RATIO = 20.0, 1.0, 10.0, 10.0  # F, h, b and c
FINE_STEP, SPIN_UP = 0.001, 10.0


@numba.njit(cache=True)
def two_scale_rate(state):
    """Return the rate of change of two-scale Lorenz-96, whose state is the slow ring followed by the fast one."""
    slow = len(state) // (1 + FAST)
    x, y, rate = state[:slow], state[slow:], np.empty_like(state)
    exchange = COUPLING * TIME_RATIO / AMPLITUDE_RATIO
    for k in range(slow):
        subgrid = y[k * FAST : (k + 1) * FAST].sum()
        rate[k] = (x[(k + 1) % slow] - x[k - 2]) * x[k - 1] - x[k] + FORCING - exchange * subgrid
    for j in range(slow * FAST):
        advection = (y[j - 1] - y[(j + 2) % (slow * FAST)]) * y[(j + 1) % (slow * FAST)]
        rate[slow + j] = TIME_RATIO * (AMPLITUDE_RATIO * advection - y[j]) + exchange * x[j // FAST]
    return rate


@numba.njit(cache=True)
def _integrate(state, steps, substeps):
    path = np.empty((steps, len(state) // (1 + FAST)))
    for n in range(steps):
        for _ in range(substeps):
            k1 = two_scale_rate(state)
            k2 = two_scale_rate(state + FINE_STEP / 2 * k1)
            k3 = two_scale_rate(state + FINE_STEP / 2 * k2)
            k4 = two_scale_rate(state + FINE_STEP * k3)
            state = state + FINE_STEP / 6 * (k1 + 2 * (k2 + k3) + k4)
        path[n] = state[: path.shape[1]]
    return path


@cache
def two_scale_record(duration: float, dt: float, seed: int, slow: int = SLOW) -> torch.Tensor:
    """Return the slow variables every `dt`, ``(time, slow)``, after a spin-up."""
    generator = np.random.default_rng(seed)
    start = np.concatenate([generator.standard_normal(slow), 0.1 * generator.standard_normal(slow * FAST)])
    discarded = round(SPIN_UP / dt)
    return torch.from_numpy(_integrate(start, discarded + round(duration / dt), round(dt / FINE_STEP))[discarded:])


def known_term(a: torch.Tensor) -> torch.Tensor:
    """A drift that no quadratic holds: a ripple, a cubic damping and a saturating coupling."""
    x, y, _ = a.unbind(-1)
    return torch.stack([torch.sin(3 * x), -0.5 * y**3, torch.tanh(3 * y)], dim=-1)


def known_noise(a: torch.Tensor) -> torch.Tensor:
    """Amplitudes that depend on their own state, on another, and on none."""
    x, _, z = a.unbind(-1)
    return torch.stack([0.2 * (1 + x**2).sqrt(), 0.3 + 0.15 * torch.tanh(2 * z), torch.full_like(x, 0.2)], dim=-1)


def known_system() -> sp.HybridSDE:
    """Return Lorenz-84 with `known_term` added and `known_noise` for its noise."""
    return sp.HybridSDE(sp.systems.lorenz84().model, known_term, known_noise)


@cache
def known_record(duration: float, dt: float, seed: int, continuous: bool = False, members: int = 50) -> torch.Tensor:
    """Return paths ``(time, members, 3)`` that last `duration` in all: Euler–Maruyama steps, or finely integrated."""
    discarded, start = round(SPIN_UP / dt), torch.ones(members, 3, dtype=torch.float64)
    steps = discarded + round(duration / members / dt)
    return known_system().simulate(start, steps, dt, *((5, "rk4") if continuous else (1, "euler")), seed)[discarded:]

"""Compiled loops of the full-order models. Importing this module loads numba."""

from functools import partial

import numpy as np

from torch_spopinf.integration.jit import jitted

_compile = partial(jitted, fastmath={"contract", "reassoc"}, error_model="numpy")


@partial(jitted, inline="always")
def _arakawa(w: np.ndarray, p: np.ndarray, i: int, j: int) -> float:
    """Return 12 hx hy J(w, p) at one node: the mean of three centred forms, which conserves ∫w² and ∫wp."""
    return (
        w[i + 1, j] * (p[i, j + 1] - p[i, j - 1] + p[i + 1, j + 1] - p[i + 1, j - 1])
        - w[i - 1, j] * (p[i, j + 1] - p[i, j - 1] + p[i - 1, j + 1] - p[i - 1, j - 1])
        - w[i, j + 1] * (p[i + 1, j] - p[i - 1, j] + p[i + 1, j + 1] - p[i - 1, j + 1])
        + w[i, j - 1] * (p[i + 1, j] - p[i - 1, j] + p[i + 1, j - 1] - p[i - 1, j - 1])
        + w[i + 1, j + 1] * (p[i, j + 1] - p[i + 1, j])
        + w[i - 1, j - 1] * (p[i, j - 1] - p[i - 1, j])
        + w[i - 1, j + 1] * (p[i - 1, j] - p[i, j + 1])
        + w[i + 1, j - 1] * (p[i + 1, j] - p[i, j - 1])
    )


@_compile
def vorticity_tendency(
    w: np.ndarray, p: np.ndarray, source: np.ndarray, advection: float, beta: float, viscosity: float
) -> np.ndarray:
    """Return source − advection·J(w, p) + beta·∂p/∂x + viscosity·Δw on [0, 1] × [0, 2], zero on the boundary."""
    nx, ny = w.shape
    hx, hy = 1 / (nx - 1), 2 / (ny - 1)
    jacobian, slope = advection / (12 * hx * hy), beta / (2 * hx)
    across, along = viscosity / hx**2, viscosity / hy**2
    out = np.zeros((nx, ny))
    for row in range(nx - 2):  # counting from zero lets the compiler see that no index is negative, and vectorise
        for column in range(ny - 2):
            i, j = row + 1, column + 1
            out[i, j] = (
                source[i, j]
                - jacobian * _arakawa(w, p, i, j)
                + slope * (p[i + 1, j] - p[i - 1, j])
                + across * (w[i + 1, j] - 2 * w[i, j] + w[i - 1, j])
                + along * (w[i, j + 1] - 2 * w[i, j] + w[i, j - 1])
            )
    return out


@_compile
def advection_rate(p: np.ndarray) -> float:
    """Return the largest |(u/hx, v/hy)| of the flow with streamfunction `p`: cells crossed in unit time."""
    nx, ny = p.shape
    largest = np.zeros(ny - 2)
    for i in range(nx - 2):
        for j in range(ny - 2):
            squared = (p[i + 2, j + 1] - p[i, j + 1]) ** 2 + (p[i + 1, j + 2] - p[i + 1, j]) ** 2
            largest[j] = max(largest[j], squared)
    return np.sqrt(largest.max()) * (nx - 1) * (ny - 1) / 4


@_compile
def runge_kutta_stage(
    state: np.ndarray, slope: np.ndarray, reach: float, weight: float, stage: np.ndarray, total: np.ndarray
) -> None:
    """Set stage = state + reach·slope and add weight·slope to `total`, in one pass."""
    for i in range(state.shape[0]):
        for j in range(state.shape[1]):
            stage[i, j] = state[i, j] + reach * slope[i, j]
            total[i, j] += weight * slope[i, j]


@_compile
def advance_burgers(start: np.ndarray, decay: np.ndarray, coupling: np.ndarray, kicks: np.ndarray) -> np.ndarray:
    """Take one step a ← decay·(a + coupling·(2 Σ aₘ aₘ₊ₖ − Σ aₘ aₖ₋ₘ)) + kick for each row of `kicks`."""
    a, modes = start.copy(), len(start)
    # With a₋ₘ = −aₘ both sums are one: Σ aₘ (aₘ₊ₖ + aₘ₋ₖ) over m > 0, a window sliding along the odd extension.
    odd, sums = np.zeros(3 * modes + 1), np.empty(modes)
    for kick in kicks:
        for m in range(modes):
            odd[modes + 1 + m], odd[modes - 1 - m] = a[m], -a[m]
        for k in range(modes):
            above, below, total = odd[modes + k + 2 :], odd[modes - k :], 0.0
            for m in range(modes):
                total += a[m] * (above[m] + below[m])
            sums[k] = total
        for k in range(modes):
            a[k] = decay[k] * (a[k] + coupling[k] * sums[k])
        for k in range(len(kick)):
            a[k] += kick[k]
    return a

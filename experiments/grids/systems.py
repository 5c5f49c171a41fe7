"""The resolved flows behind the grid experiments, and their own equations on a coarse grid."""

from collections.abc import Callable
from functools import cache

import numpy as np
import torch
from torch import Tensor

Spectral = Callable[[np.ndarray], np.ndarray]


def etdrk4(linear: np.ndarray, nonlinear: Spectral, step: float) -> Spectral:
    """Return one step of ``v' = linear v + nonlinear(v)``, by the scheme of Cox and Matthews with contour means."""
    z = step * linear[..., None] + np.exp(2j * np.pi * (np.arange(32) + 0.5) / 32)
    shapes = (np.exp(z / 2) - 1) * z**2, -4 - z + np.exp(z) * (4 - 3 * z + z**2), 2 + z + np.exp(z) * (z - 2)
    q, f1, f2, f3 = (step * (top / z**3).mean(-1).real for top in (*shapes, -4 - 3 * z - z**2 + np.exp(z) * (4 - z)))
    half = np.exp(step * linear / 2)

    def advance(v: np.ndarray) -> np.ndarray:
        a = half * v + q * (at_v := nonlinear(v))
        b = half * v + q * (at_a := nonlinear(a))
        c = half * a + q * (2 * (at_b := nonlinear(b)) - at_v)
        return half**2 * v + f1 * at_v + 2 * f2 * (at_a + at_b) + f3 * nonlinear(c)

    return advance


def kuramoto(start: np.ndarray, length: float, steps: int, dt: float) -> np.ndarray:
    """Return paths ``(steps + 1, ..., points)`` of Kuramoto–Sivashinsky, spectral and dealiased by padding."""
    points = start.shape[-1]
    k = 2 * np.pi / length * np.arange(points // 2 + 1)

    def nonlinear(v: np.ndarray) -> np.ndarray:
        squares = np.fft.rfft(np.fft.irfft(v * (k < k[-1]), 2 * points) ** 2)[..., : len(k)]
        return -1j * k * (k < k[-1]) * squares

    advance, modes = etdrk4(k**2 - k**4, nonlinear, dt / 2), [np.fft.rfft(start)]
    for _ in range(steps):
        modes.append(advance(advance(modes[-1])))
    return np.fft.irfft(np.stack(modes), points)


@cache
def coarse_kuramoto(length: int, snapshots: int, seed: int, dt: float = 0.25) -> Tensor:
    """Return box averages of six points, which leave one site every two units of length."""
    start = np.random.default_rng(seed).standard_normal(3 * length)
    path = kuramoto(start - start.mean(), length, 800 + snapshots, dt)[801:]
    return torch.from_numpy(path.reshape(snapshots, -1, 6).mean(2))


def kuramoto_2d(start: np.ndarray, length: float, steps: int, dt: float) -> np.ndarray:
    """Return paths ``(steps + 1, ..., n, n)`` of ``u_t + u u_x + u_xx + Δ²u = 0``, the equation of a falling film."""
    n = start.shape[-1]
    ky, kx = 2 * np.pi / length * np.fft.fftfreq(n, 1 / n)[:, None], 2 * np.pi / length * np.arange(n // 2 + 1)
    kept = np.fft.fftfreq(n, 1 / n).astype(int)
    resolved = (np.abs(kept)[:, None] < n / 2) & (np.arange(n // 2 + 1) < n / 2)

    def nonlinear(v: np.ndarray) -> np.ndarray:
        wide = np.zeros((*v.shape[:-2], 3 * n // 2, v.shape[-1]), complex)
        wide[..., kept, :] = v * resolved
        squares = np.fft.rfft2(np.fft.irfft2(wide, (3 * n // 2,) * 2) ** 2)[..., kept, : v.shape[-1]]
        return -0.5j * 1.5**2 * kx * squares * resolved

    advance, modes = etdrk4(kx**2 - (kx**2 + ky**2) ** 2, nonlinear, dt / 2), [np.fft.rfft2(start)]
    for _ in range(steps):
        modes.append(advance(advance(modes[-1])))
    return np.fft.irfft2(np.stack(modes), (n, n))


@cache
def coarse_film(length: int, snapshots: int, seed: int, dt: float = 0.25) -> Tensor:
    """Return flat box averages of three by three points, which leave one site every two units of length."""
    start = np.random.default_rng(seed).standard_normal((3 * length // 2,) * 2)
    path = kuramoto_2d(start - start.mean(), length, 800 + snapshots, dt)[801:]
    return torch.from_numpy(path.reshape(snapshots, length // 2, 3, length // 2, 3).mean((2, 4)).reshape(snapshots, -1))

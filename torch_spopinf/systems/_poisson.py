"""A fast solver of −Δψ = ω on a rectangle with ψ = 0 on its boundary. Importing this module loads numba."""

import numpy as np

from torch_spopinf.integration.jit import jitted


class PoissonSolver:
    """The exact inverse of the five-point Laplacian: a sine transform in x, then a tridiagonal solve in y.

    Odd sines see only the part of a field that is symmetric about the middle, and even sines only the rest. That makes
    the transform two half-size matrix products, which beat a fast sine transform on grids of a few hundred points.
    """

    def __init__(self, grid: tuple[int, int], hx: float, hy: float) -> None:
        cells, half = grid[0] - 1, (grid[0] - 1) // 2
        nodes = np.arange(1, half + 1)
        angles = np.pi / cells * np.stack([2 * nodes - 1, 2 * nodes])  # (parity, wavenumber)
        self._sines = np.sin(nodes[:, None] * angles[:, None, :])  # (parity, node, wavenumber)
        copies = np.where(2 * nodes == cells, 2, 1)  # folding counts a middle node twice
        self._analysis = self._sines * (2 / cells * hy**2 / copies[:, None])
        diagonal = 2 + (2 * hy / hx * np.sin(angles / 2)) ** 2
        self._pivots = np.empty((2, grid[1] - 2, half))
        for j in range(grid[1] - 2):
            self._pivots[:, j] = 1 / (diagonal - (self._pivots[:, j - 1] if j else 0))

    def __call__(self, vorticity: np.ndarray) -> np.ndarray:
        """Return ψ, ``(nx, ny) -> (nx, ny)``."""
        return _solve(vorticity, self._analysis, self._pivots, self._sines)


@jitted
def _solve(w: np.ndarray, analysis: np.ndarray, pivots: np.ndarray, sines: np.ndarray) -> np.ndarray:
    _, inner, half = pivots.shape
    parts = np.empty((2, half, inner))
    for i in range(half):
        west, east, symmetric, antisymmetric = w[i + 1, 1:], w[-i - 2, 1:], parts[0, i], parts[1, i]
        for j in range(inner):
            symmetric[j], antisymmetric[j] = west[j] + east[j], west[j] - east[j]
    for parity in range(2):
        spectrum = parts[parity].T @ analysis[parity]
        _solve_tridiagonal(spectrum, pivots[parity])
        np.dot(sines[parity], spectrum.T, parts[parity])
    stream = np.zeros(w.shape)
    for i in range(half):
        west, east, symmetric, antisymmetric = stream[i + 1, 1:], stream[-i - 2, 1:], parts[0, i], parts[1, i]
        for j in range(inner):
            west[j], east[j] = symmetric[j] + antisymmetric[j], symmetric[j] - antisymmetric[j]
    return stream


@jitted
def _solve_tridiagonal(right: np.ndarray, pivots: np.ndarray) -> None:
    """Overwrite each column of `right` with T⁻¹·right, where T has off-diagonals −1 and inverse `pivots`."""
    rows, columns = right.shape
    right[0] *= pivots[0]
    for i in range(rows - 1):
        previous, current, pivot = right[i], right[i + 1], pivots[i + 1]
        for k in range(columns):
            current[k] = (current[k] + previous[k]) * pivot[k]
    for i in range(rows - 2, -1, -1):
        following, current, pivot = right[i + 1], right[i], pivots[i]
        for k in range(columns):
            current[k] += pivot[k] * following[k]

"""What the kernels are built from.

They work on `lanes` members at once, with component ``i`` of member ``lane`` at ``[i * lanes + lane]``. Vector
instructions run across the equations for a single member, and across the members for a tile of eight. The state gains
a last component that is always 1, which makes the whole drift one quadratic form.
"""

import numba
import numpy as np
from numpy import ndarray

from torch_spopinf.integration.compiled.simd import LANES, aligned, load, multiply, multiply_add, splat, store

GROUP = 6  # rows summed at once for a tile: six vectors fill the registers of AVX2


def arrange(matrix: ndarray, lanes: int) -> ndarray:
    """Return a matrix in the order that the kernels read it: by group of rows, column, row."""
    rows, width = matrix.shape
    group = LANES if lanes == 1 else GROUP
    padded = np.zeros((-(-rows // group) * group, width))
    padded[:rows] = matrix
    entries = aligned(padded.size)
    entries[:] = padded.reshape(-1, group, width).transpose(0, 2, 1).ravel()
    return entries


def arrange_drift(coefficients: ndarray, lanes: int) -> ndarray:
    """Return coefficients ``(r, p)`` as the arranged matrix of the quadratic form."""
    _, k = np.triu_indices(len(coefficients) + 1)
    columns = np.argsort(np.argsort(k == len(coefficients), kind="stable"))  # a_j times the final 1 is a linear term
    return arrange(coefficients[:, columns], lanes)


@numba.njit
def transform(matrix: ndarray, rows: int, columns: int, lanes: int, values: ndarray, out: ndarray) -> None:
    """Write an arranged matrix times `values` to `out`, which has room for `LANES` more rows."""
    if lanes == 1:
        _transform_member(matrix, rows, columns, values, out)
    else:
        _transform_tile(matrix, rows, columns, values, out)


@numba.njit(inline="always")
def advance_drift(
    terms: ndarray, tableau: ndarray, dim: int, lanes: int, old: ndarray, new: ndarray, work: tuple
) -> None:
    """Write one Runge-Kutta step from `old` to `new`.

    Stage ``s`` adds ``tableau[0, s]`` times its slope to the new state, and the next stage starts ``tableau[1, s]``
    times that slope from the old one.
    """
    point, products, slope = work
    for at in range(dim * lanes):
        new[at] = point[at] = old[at]
    for stage in range(tableau.shape[1]):
        if lanes == 1:
            _drift_of_member(terms, dim, point, slope)
        else:
            _drift_of_tile(terms, dim, point, products, slope)
        weight, reach = tableau[0, stage], tableau[1, stage]
        for at in range(dim * lanes):
            new[at] += weight * slope[at]
            point[at] = old[at] + reach * slope[at]


@numba.njit(inline="always")
def drift_workspace(dim: int, lanes: int) -> tuple[ndarray, ndarray, ndarray]:
    """Return the `work` of `advance_drift`."""
    return np.ones((dim + 1) * lanes), np.empty((dim + 1) * (dim + 2) // 2 * lanes), np.zeros((dim + LANES) * lanes)


@numba.njit(inline="always")
def _transform_member(matrix: ndarray, rows: int, columns: int, values: ndarray, out: ndarray) -> None:
    at = 0
    for first in range(0, rows, LANES):
        total = splat(0.0)
        for column in range(columns):
            total = multiply_add(load(matrix, at), splat(values[column]), total)
            at += LANES
        store(out, first, total)


@numba.njit(inline="always")
def _transform_tile(terms: ndarray, rows: int, columns: int, values: ndarray, out: ndarray) -> None:
    at = 0
    for first in range(0, rows, GROUP):
        f0 = f1 = f2 = f3 = f4 = f5 = splat(0.0)
        for column in range(columns):
            value = load(values, column * LANES)
            f0 = multiply_add(splat(terms[numba.uint64(at)]), value, f0)
            f1 = multiply_add(splat(terms[numba.uint64(at + 1)]), value, f1)
            f2 = multiply_add(splat(terms[numba.uint64(at + 2)]), value, f2)
            f3 = multiply_add(splat(terms[numba.uint64(at + 3)]), value, f3)
            f4 = multiply_add(splat(terms[numba.uint64(at + 4)]), value, f4)
            f5 = multiply_add(splat(terms[numba.uint64(at + 5)]), value, f5)
            at += GROUP
        store(out, first * LANES, f0)
        store(out, (first + 1) * LANES, f1)
        store(out, (first + 2) * LANES, f2)
        store(out, (first + 3) * LANES, f3)
        store(out, (first + 4) * LANES, f4)
        store(out, (first + 5) * LANES, f5)


@numba.njit(inline="always")
def _drift_of_member(terms: ndarray, dim: int, point: ndarray, slope: ndarray) -> None:
    at = 0
    for first in range(0, dim, LANES):
        outer = splat(0.0)
        for j in range(dim + 1):
            inner = splat(0.0)
            for k in range(j, dim + 1):
                inner = multiply_add(load(terms, at), splat(point[numba.uint64(k)]), inner)
                at += LANES
            outer = multiply_add(inner, splat(point[j]), outer)
        store(slope, first, outer)


@numba.njit(inline="always")
def _drift_of_tile(terms: ndarray, dim: int, point: ndarray, products: ndarray, slope: ndarray) -> None:
    at = 0
    for j in range(dim + 1):
        for k in range(j, dim + 1):
            store(products, at, multiply(load(point, j * LANES), load(point, k * LANES)))
            at += LANES
    _transform_tile(terms, dim, at // LANES, products, slope)

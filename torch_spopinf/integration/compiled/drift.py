"""A Runge-Kutta step of a tile under a quadratic drift and a closure, forwards and backwards.

A *point* holds the states, then any signals, then a 1. That makes the whole polynomial one quadratic form.
"""

from functools import cache
from typing import Any, NamedTuple

import numpy as np
from numpy import ndarray

from torch_spopinf.integration.compiled import closures
from torch_spopinf.integration.compiled.algebra import Matrix, buffer, copy, scratch, transform
from torch_spopinf.integration.compiled.blocks import Pointer, at
from torch_spopinf.integration.compiled.closures import Closure
from torch_spopinf.integration.compiled.simd import LANES, inlined, load, multiply, multiply_add, piece, splat, store
from torch_spopinf.integration.forms import SDEForm

# Stage s adds the first row's share of its slope to the new state, and the next starts the second row's from the old.
TABLEAUS = {"euler": [[1.0], [0.0]], "rk4": [[1 / 6, 1 / 3, 1 / 3, 1 / 6], [1 / 2, 1 / 2, 1.0, 0.0]]}
SPARSE_COST = 3, 12  # what one nonzero coefficient costs in dense ones, for a tile and for a single member
POINT, SLOPE, OLD, INNER, PRODUCTS = range(5)  # the buffers


class Drift(NamedTuple):
    """The drift of an `SDEForm`, and the steps to take under it. Monomials that no equation has are left out."""

    dim: int
    size: int  # the states and the signals
    lanes: int
    tableau: ndarray
    runs: ndarray  # (n, 3): monomials a_j a_k of one j and successive k: where a_j and a_k start, and how many
    monomials: int
    matrix: Matrix  # on the monomials; without rows if the entries below are quicker
    transposed: Matrix  # without rows unless the drift is to be differentiated
    entries: ndarray  # the nonzero coefficients, by equation
    columns: ndarray  # where each one's monomial starts among the products
    ends: ndarray  # where each equation's entries end
    closure: Closure
    work: ndarray

    @property
    def cost(self) -> int:
        """About the multiplications in one step of one member."""
        polynomial = len(self.matrix.entries) + len(self.entries) + self.monomials
        return self.tableau.shape[1] * (polynomial + self.closure.network.cost)

    @classmethod
    def of(cls, form: SDEForm, method: str, step: float, lanes: int, dtype: Any, backwards: bool) -> "Drift":
        dim, size, none = len(form.noise), len(form.coefficients), Matrix(np.zeros(0), 0, 0, np.zeros(0))
        order, factors = _monomials(size)
        coefficients = form.coefficients.detach().double().numpy()[:dim, order]
        used = coefficients.any(0)
        coefficients, factors = coefficients[:, used], factors[used]
        sparse = SPARSE_COST[lanes == 1] * np.count_nonzero(coefficients) < coefficients.size
        rows, columns = np.nonzero(coefficients if sparse else coefficients[:0])
        work = scratch(5, max(size + 1, len(factors)), lanes)
        work[POINT, size * lanes : (size + 1) * lanes] = 1
        return cls(
            *(dim, size, lanes, step * np.array(TABLEAUS[method]), _runs(factors, lanes), len(factors)),
            none if sparse else Matrix.of(coefficients, lanes),
            Matrix.of(coefficients.T, lanes) if backwards else none,
            *(coefficients[rows, columns], columns * lanes, np.searchsorted(rows, np.arange(dim), side="right")),
            Closure.of(form.closure, lanes, dtype),
            work,
        )


@cache
def _monomials(size: int) -> tuple[ndarray, ndarray]:
    """Return the column of coefficients that each product of two entries of a point has, and those two entries."""
    factors = np.stack(np.triu_indices(size + 1), axis=1)
    return np.argsort(np.argsort(factors[:, 1] == size, kind="stable")), factors  # a_j times the 1 is a linear term


def _runs(factors: ndarray, lanes: int) -> ndarray:
    starts = np.ones(len(factors) + 1, dtype=bool)
    starts[1:-1] = (factors[1:] - factors[:-1] != (0, 1)).any(1)
    (firsts,) = starts.nonzero()
    return np.concatenate([lanes * factors[firsts[:-1]], (firsts[1:] - firsts[:-1])[:, None]], axis=1)


@inlined
def signals(drift: Drift) -> Pointer:
    """Return where the signals of the coming steps are to be written."""
    return at(buffer(drift.work, POINT), drift.dim * drift.lanes)


@inlined
def step(drift: Drift, state: Pointer, points: Pointer, taping: bool) -> None:
    """Advance a tile's `state` in place. If `taping`, write the states and signals of each stage to `points`."""
    point, slope, old = buffer(drift.work, POINT), buffer(drift.work, SLOPE), buffer(drift.work, OLD)
    count, taped = drift.dim * drift.lanes, drift.size * drift.lanes
    for n in range(count):
        old[n] = point[n] = state[n]
    for stage in range(drift.tableau.shape[1]):
        if taping:
            copy(point, taped, at(points, stage * taped))
        _polynomial(drift, point, slope)
        if len(drift.closure.size):
            closures.evaluate(drift.closure, drift.lanes, point, slope)
        weight, reach = drift.tableau[0, stage], drift.tableau[1, stage]
        for n in range(count):
            state[n] += weight * slope[n]
            point[n] = old[n] + reach * slope[n]


@piece
def step_back(drift: Drift, gradient: Pointer, points: Pointer, slopes: Pointer) -> None:
    """Take a `gradient` from the end of a taped step to its start, in place, and write that of each stage's slope."""
    point, slope = buffer(drift.work, POINT), buffer(drift.work, SLOPE)
    end, inner = buffer(drift.work, OLD), buffer(drift.work, INNER)
    count, taped = drift.dim * drift.lanes, drift.size * drift.lanes
    copy(gradient, count, end)
    for stage in range(drift.tableau.shape[1] - 1, -1, -1):
        copy(at(points, stage * taped), taped, point)
        if len(drift.closure.size):
            closures.evaluate(drift.closure, drift.lanes, point, slope)
        weight, reach = drift.tableau[0, stage], drift.tableau[1, stage]
        for n in range(count):
            slopes[stage * count + n] = slope[n] = weight * end[n] + (reach * inner[n] if reach else 0.0)
        _polynomial_back(drift, point, slope, inner)
        if len(drift.closure.size):
            closures.pull_back(drift.closure, drift.lanes, slope, inner)
        for n in range(count):
            gradient[n] += inner[n]


@inlined
def _polynomial(drift: Drift, point: Pointer, slope: Pointer) -> None:
    products, runs, done = buffer(drift.work, PRODUCTS), at(drift.runs, 0), 0
    for run in range(len(drift.runs)):
        first, second, length = runs[3 * run], runs[3 * run + 1], runs[3 * run + 2] * drift.lanes
        left = splat(point[first]) if drift.lanes == 1 else load(point, first)
        for n in range(0, length, LANES):  # a single member's last vector overshoots, into the next run's place
            store(products, done + n, multiply(left, load(point, second + n)))
        done += length
    if drift.matrix.rows:
        transform(drift.matrix, drift.lanes, products, slope)
    else:
        _sparse_sums(drift.entries, drift.columns, drift.ends, drift.lanes, products, slope)


@piece
def _sparse_sums(
    entries: ndarray, columns: ndarray, ends: ndarray, lanes: int, products: Pointer, out: Pointer
) -> None:
    values, places, first = at(entries, 0), at(columns, 0), 0
    for i in range(len(ends)):
        if lanes == 1:
            out[i] = 0.0
            for n in range(first, ends[i]):
                out[i] += values[n] * products[places[n]]
        else:
            total = splat(0.0)
            for n in range(first, ends[i]):
                total = multiply_add(splat(values[n]), load(products, places[n]), total)
            store(out, i * LANES, total)
        first = ends[i]


@inlined
def _polynomial_back(drift: Drift, point: Pointer, slope: Pointer, out: Pointer) -> None:
    products, runs, lanes = buffer(drift.work, PRODUCTS), at(drift.runs, 0), drift.lanes
    transform(drift.transposed, lanes, slope, products)
    for n in range((drift.size + 1) * lanes):
        out[n] = 0.0
    for run in range(len(drift.runs)):
        first, second = runs[3 * run], runs[3 * run + 1]
        for _ in range(runs[3 * run + 2]):
            _add_product(products, at(point, second), lanes, at(out, first))
            _add_product(products, at(point, first), lanes, at(out, second))
            products, second = at(products, lanes), second + lanes


@inlined
def _add_product(left: Pointer, right: Pointer, lanes: int, out: Pointer) -> None:
    if lanes == 1:
        out[0] += left[0] * right[0]
    else:
        store(out, 0, multiply_add(load(left, 0), load(right, 0), load(out, 0)))

"""A Runge-Kutta step of a tile under a polynomial drift and a closure, forwards and backwards.

A *point* holds the states, then any signals, then a 1. That makes the polynomial one quadratic form, but for
any monomials of a library, which follow its products.
"""

from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from numpy import ndarray

from torch_spopinf.integration.compiled import closures, monomials
from torch_spopinf.integration.compiled.algebra import (
    LAYOUTS,
    NO_MATRIX,
    Matrix,
    add,
    add_product,
    as_array,
    buffer,
    copy,
    rounded_up,
    scratch,
    transform,
)
from torch_spopinf.integration.compiled.blocks import CHAINS, Pointer, at
from torch_spopinf.integration.compiled.closures import Closure
from torch_spopinf.integration.compiled.simd import LANES, inlined, load, multiply, multiply_add, piece, splat, store
from torch_spopinf.integration.forms import SDEForm

# Stage s adds the first row's share of its slope to the new state, and the next starts the second row's from the old.
TABLEAUS = {"euler": np.array([[1.0], [0.0]]), "rk4": np.array([[1, 2, 2, 1], [3, 3, 6, 0]]) / 6}
NO_NONZEROS = np.zeros(0), np.zeros(0, np.intp), np.zeros(0, np.intp)
SPARSE_COST = 3, 12  # what one nonzero coefficient costs in dense ones, for a tile and for a single member
POINT, SLOPE, OLD, INNER, PRODUCTS, TURNED = range(6)  # the buffers


class Drift(NamedTuple):
    """The drift of an `SDEForm`, and the steps to take under it. Monomials that no equation has are left out."""

    dim: int
    size: int  # the states and the signals
    lanes: int
    tableau: ndarray
    runs: ndarray  # (n, 3): monomials a_j a_k of one j and successive k: where a_j and a_k start, and how many
    monomials: int  # in those runs
    factors: ndarray  # of the library's monomials
    matrix: Matrix  # on the monomials; without rows if the entries below are quicker
    entries: ndarray  # the nonzero coefficients, by equation
    columns: ndarray  # where each one's monomial starts among the products
    ends: ndarray  # where each equation's entries end
    closure: Closure
    runs_back: ndarray  # those of the way back, which has every monomial if the coefficients want a gradient
    monomials_back: int
    transposed: Matrix  # on these; without rows unless the drift is to be differentiated
    work: ndarray
    sums: ndarray  # (monomials, r), padded: that gradient; without rows if none is wanted

    @property
    def cost(self) -> int:
        """About the multiplications in one step of one member."""
        polynomial = len(self.matrix.entries) + len(self.entries) + self.monomials + self.factors.size
        return self.tableau.shape[1] * (polynomial + self.closure.network.cost)

    @classmethod
    def of(cls, form: SDEForm, method: str, step: float, lanes: int, dtype: Any, backwards: bool) -> "Drift":
        dim, size = len(form.noise), len(form.coefficients)
        whole, learning = as_array(form.coefficients)[:dim], backwards and form.coefficients.requires_grad
        factors = monomials.laid_out(form.factors, dim, lanes)
        used = whole[:, : whole.shape[1] - len(factors)].any(0)
        (order, runs), (order_back, runs_back) = (
            _layout(size, lanes, mask.tobytes(), len(factors)) for mask in (used, used | learning)
        )
        coefficients = whole.take(order, axis=1)
        sparse = SPARSE_COST[lanes == 1] * np.count_nonzero(coefficients) < coefficients.size
        entries, columns, ends = _nonzeros(coefficients, lanes) if sparse else NO_NONZEROS
        work = scratch(6, max(size + 1, len(order_back)), lanes)
        work[POINT, size * lanes : (size + 1) * lanes] = 1
        return cls(
            *(dim, size, lanes, step * TABLEAUS[method], runs, len(order) - len(factors), factors),
            NO_MATRIX if sparse else Matrix.of(coefficients, lanes),
            *(entries, columns, ends),
            Closure.of(form.closure, lanes, dtype, backwards),
            *(runs_back, len(order_back) - len(factors)),
            Matrix.of(whole.take(order_back, axis=1).T, lanes) if backwards else NO_MATRIX,
            work,
            np.zeros((rounded_up(len(order_back), CHAINS) * learning, rounded_up(dim, LANES))),
        )

    def gradients(self, form: SDEForm) -> dict[str, Any]:
        """Return those of the form's `drift_tensors` that `step_back` has summed."""
        coefficients = None
        if len(self.sums):
            coefficients = np.zeros(tuple(form.coefficients.shape))
            order, _ = _layout(self.size, self.lanes, np.ones(self.monomials_back, bool).tobytes(), len(self.factors))
            coefficients[: self.dim, order] = self.sums[: len(order), : self.dim].T
        closure = self.closure.gradients(form.closure, "closure") if form.closure else {}
        return {"coefficients": coefficients} | closure


@lru_cache(LAYOUTS)
def _layout(size: int, lanes: int, used: bytes, further: int) -> tuple[ndarray, ndarray]:
    """Return the columns that a mask has in use, in the order of their monomials and then the `further`, and runs."""
    factors = np.stack(np.triu_indices(size + 1), axis=1)
    order = np.argsort(np.argsort(factors[:, 1] == size, kind="stable"))  # a_j times the 1 is a linear term
    kept = np.frombuffer(used, bool)[order]
    order, factors = order[kept], factors[kept]
    starts = np.ones(len(factors) + 1, dtype=bool)
    starts[1:-1] = (factors[1:] - factors[:-1] != (0, 1)).any(1)
    (firsts,) = starts.nonzero()
    order = np.concatenate([order, len(used) + np.arange(further)])
    return order, np.concatenate([lanes * factors[firsts[:-1]], np.diff(firsts)[:, None]], axis=1)


def _nonzeros(coefficients: ndarray, lanes: int) -> tuple[ndarray, ndarray, ndarray]:
    """Return a `Drift`'s entries, columns and ends."""
    rows, columns = np.nonzero(coefficients)
    return coefficients[rows, columns], columns * lanes, np.searchsorted(rows, np.arange(len(coefficients)), "right")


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
def step_back(drift: Drift, gradient: Pointer, points: Pointer) -> None:
    """Take a `gradient` from the end of a taped step to its start, in place, and write the signals' after it."""
    point, slope = buffer(drift.work, POINT), buffer(drift.work, SLOPE)
    end, inner = buffer(drift.work, OLD), buffer(drift.work, INNER)
    count, taped = drift.dim * drift.lanes, drift.size * drift.lanes
    copy(gradient, count, end)
    for n in range(count, taped):
        gradient[n] = 0.0
    for stage in range(drift.tableau.shape[1] - 1, -1, -1):
        copy(at(points, stage * taped), taped, point)
        if len(drift.closure.size):
            closures.evaluate(drift.closure, drift.lanes, point, slope)
        weight, reach = drift.tableau[0, stage], drift.tableau[1, stage]
        for n in range(count):
            slope[n] = weight * end[n] + (reach * inner[n] if reach else 0.0)
        if len(drift.sums):
            _sum_coefficients(drift, point, slope)
        _polynomial_back(drift, point, slope, inner)
        if len(drift.closure.size):
            closures.pull_back(drift.closure, drift.lanes, slope, inner)
        add(inner, taped, gradient)


@inlined
def _multiply_out(runs: ndarray, lanes: int, point: Pointer, products: Pointer) -> None:
    places, done = at(runs, 0), 0
    for run in range(len(runs)):
        first, second, length = places[3 * run], places[3 * run + 1], places[3 * run + 2] * lanes
        left = splat(point[first]) if lanes == 1 else load(point, first)
        for n in range(0, length, LANES):  # a single member's last vector overshoots, into the next run's place
            store(products, done + n, multiply(left, load(point, second + n)))
        done += length


@inlined
def _polynomial(drift: Drift, point: Pointer, slope: Pointer) -> None:
    products = buffer(drift.work, PRODUCTS)
    _multiply_out(drift.runs, drift.lanes, point, products)
    if len(drift.factors):
        monomials.evaluate(drift.factors, drift.lanes, point, at(products, drift.monomials * drift.lanes))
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
def _sum_coefficients(drift: Drift, point: Pointer, slope: Pointer) -> None:
    """Add each monomial times the gradient of each equation's `slope`, over the members."""
    products, turned, lanes = buffer(drift.work, PRODUCTS), buffer(drift.work, TURNED), drift.lanes
    rows, columns = drift.sums.shape
    _multiply_out(drift.runs_back, lanes, point, products)
    if len(drift.factors):
        monomials.evaluate(drift.factors, lanes, point, at(products, drift.monomials_back * lanes))
    for lane in range(lanes):
        for i in range(drift.dim):
            turned[lane * columns + i] = slope[i * lanes + lane]
    add_product(products, lanes, 1, rows, lanes, turned, columns, at(drift.sums, 0))


@inlined
def _polynomial_back(drift: Drift, point: Pointer, slope: Pointer, out: Pointer) -> None:
    products, runs, lanes = buffer(drift.work, PRODUCTS), at(drift.runs_back, 0), drift.lanes
    transform(drift.transposed, lanes, slope, products)
    for n in range((drift.size + 1) * lanes):
        out[n] = 0.0
    for run in range(len(drift.runs_back)):
        first, second = runs[3 * run], runs[3 * run + 1]
        for _ in range(runs[3 * run + 2]):
            _add_lanes(products, at(point, second), lanes, at(out, first))
            _add_lanes(products, at(point, first), lanes, at(out, second))
            products, second = at(products, lanes), second + lanes
    if len(drift.factors):
        monomials.pull_back(drift.factors, lanes, point, products, out)


@inlined
def _add_lanes(left: Pointer, right: Pointer, lanes: int, out: Pointer) -> None:
    if lanes == 1:
        out[0] += left[0] * right[0]
    else:
        store(out, 0, multiply_add(load(left, 0), load(right, 0), load(out, 0)))

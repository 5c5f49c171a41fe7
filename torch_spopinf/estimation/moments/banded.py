"""A CPU shortcut for the moment pass of many states, in numba: either scheme, with or without signals.

With ``u = (z, 1, w, y)``, every feature and response is a product ``u_a u_b``; the midpoint scheme adds ``h_a h_b``,
with ``h`` half the step. The sums are the product of a table of these with its transpose, of which only a staircase is
needed. That is a triangle in general. Under Euler's scheme the products of ``(z, 1)`` give fourth moments, which do not
depend on how the indices are paired, so only ``a <= b <= c <= d`` is summed: a third of that.

The table never exists. A job builds one band of its columns in the cache, and its rows a few at a time.
"""

from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor
from torch.nn.functional import pad

from torch_spopinf._progress import progress
from torch_spopinf.estimation.problem import Problem, Step
from torch_spopinf.integration.compiled.blocks import TALL, Pointer, at, product_block
from torch_spopinf.integration.compiled.simd import (
    LANES,
    aligned,
    inlined,
    kernel,
    load,
    multiply,
    multiply_add,
    splat,
    store,
)
from torch_spopinf.integration.compiled.threads import share
from torch_spopinf.structure.monomials import pairs
from torch_spopinf.structure.terms import Terms

ROWS = TALL  # of a tile, which has `LANES` columns
BLOCK = 192  # snapshots at a time: a tile's rows and columns then share the first-level cache
BAND = 16 * LANES  # columns of one job, which stay in the second-level cache
CHUNK = 16 * BLOCK  # snapshots that are handed to the threads at once

_tile = product_block(ROWS, 1)


class Staircase(NamedTuple):
    """The orders of the table's entries as rows and as columns, in which each column needs only the first rows."""

    rows: ndarray  # (n, 2): the factors of each, padded to whole tiles
    columns: ndarray  # the same, padded to whole bands
    depths: ndarray  # how many rows each `LANES` columns need
    row_of: ndarray  # [a, b]: where that product is among the rows
    column_of: ndarray

    @classmethod
    def of(cls, factors: ndarray, interchangeable: int) -> "Staircase":
        """Lay out products ``(n, 2)``, whose factors below `interchangeable` may be paired in any way."""
        first, second = factors.T
        free = second < interchangeable
        rows, columns = (
            factors[np.argsort(np.where(free, key, interchangeable), kind="stable")] for key in (second, first)
        )
        depths = np.arange(len(factors)) + 1
        depths[: free.sum()] = np.searchsorted(rows[: free.sum(), 1], columns[: free.sum(), 0], side="right")
        depths = _padded(depths, BAND).reshape(-1, LANES).max(1)
        return cls(_padded(rows, ROWS), _padded(columns, BAND), depths, _places(rows), _places(columns))


def product_sums(problem: Problem) -> Tensor:
    """Return the weighted sums of the products of all features and responses, ``(p + r, p + r)``."""
    factors = _factors(problem.terms.whole)
    interchangeable = problem.dim + 1 if problem.options.scheme == "euler" else 0
    stairs = Staircase.of(factors, interchangeable)
    sums = np.zeros(
        (len(stairs.columns) // BAND, len(stairs.rows), BAND)
    )  # what lies past the stairs is never paged in
    with progress("Moments", problem.record.count(), "snapshot") as bar:
        for (step,) in map(problem.steps, problem.record.chunks(CHUNK)):
            values = _in_blocks(_values(problem, step))
            deepest_first = reversed(range(len(sums)))
            share(torch.get_num_threads(), [partial(_job, values, stairs, band, sums[band]) for band in deepest_first])
            bar.update(len(step.start))
    whole = torch.empty(len(factors), len(factors), dtype=torch.float64, device="cpu")
    _unfold(sums, factors, interchangeable, stairs.row_of, stairs.column_of, whole.numpy())
    return whole


def _factors(terms: Terms) -> ndarray:
    """Return the places ``a <= b`` in ``u`` of the two factors of each feature and response, ``(p + r, 2)``."""
    one, count = terms.dim, terms.signals.count
    states, signals = np.arange(one), one + 1 + np.arange(count)
    factors = np.full((terms.width + terms.dim, 2), one)
    factors[terms.quadratic] = pairs(terms.dim, torch.device("cpu")).numpy().T
    factors[terms.linear, 0] = states
    factors[terms.modulated] = np.stack(np.meshgrid(states, signals[terms.signals.modulators]), axis=-1).reshape(-1, 2)
    factors[terms.forcing, 1] = signals
    factors[terms.width :, 1] = one + 1 + count + states
    return factors


def _values(problem: Problem, step: Step) -> Tensor:
    """Return ``u`` for each transition, and for the midpoint scheme ``h`` as well: ``(1 or 2, n, len(u))``."""
    frame, dt, midpoint = problem.frame, step.dt[:, None], problem.options.scheme != "euler"
    states, change = frame.states(step.start), (step.end - step.start) / frame.scale
    responses, known = change / dt, problem.known_over(step)
    if known is not None:
        responses -= known / frame.scale
    signals = frame.signals(step.signals)
    others = [
        torch.ones_like(states[:, :1]),
        *([] if signals is None else [signals.expand(len(states), -1)]),
        responses,
    ]
    values = torch.cat([states + change / 2 if midpoint else states, *others], dim=1)
    layers = [values, pad(change / 2, (0, values.shape[1] - problem.dim))] if midpoint else [values]
    return torch.stack(layers).mul_(dt**0.25)  # a product of four factors carries the weight dt


def _in_blocks(values: Tensor) -> ndarray:
    """Return values ``(layers, n, len(u))`` as ``(blocks, layers, len(u), BLOCK)``, filled up with zeros."""
    blocks = pad(values, (0, 0, 0, -values.shape[1] % BLOCK)).unflatten(1, (-1, BLOCK))
    return blocks.permute(1, 0, 3, 2).contiguous().numpy()


def _padded(entries: ndarray, multiple: int) -> ndarray:
    return np.concatenate([entries, np.zeros((-len(entries) % multiple, *entries.shape[1:]), entries.dtype)])


def _places(factors: ndarray) -> ndarray:
    places = np.zeros((factors.max() + 1,) * 2, dtype=int)
    places[tuple(factors.T)] = np.arange(len(factors))
    return places


def _job(values: ndarray, stairs: Staircase, band: int, sums: ndarray) -> None:
    columns, depths = stairs.columns.reshape(-1, BAND, 2)[band], stairs.depths.reshape(-1, BAND // LANES)[band]
    scratch = aligned(BAND * BLOCK), aligned(ROWS * BLOCK), aligned(ROWS * LANES), aligned(LANES)
    _add_band(values, stairs.rows, columns, depths, *scratch, sums)


@inlined
def _product(values: ndarray, block: int, a: int, b: int, out: Pointer) -> None:
    """Write one row of the table for a block of snapshots."""
    layers, size = values.shape[1], values.shape[2] * BLOCK
    first, second = at(values, block * layers * size + a * BLOCK), at(values, block * layers * size + b * BLOCK)
    for n in range(0, BLOCK, LANES):
        product = multiply(load(first, n), load(second, n))
        if layers > 1:
            product = multiply_add(load(first, size + n), load(second, size + n), product)
        store(out, n, product)


@kernel
def _add_band(
    values: ndarray,
    rows: ndarray,
    columns: ndarray,
    depths: ndarray,
    right: ndarray,
    left: ndarray,
    tile: ndarray,
    zeros: ndarray,
    sums: ndarray,
) -> None:
    """Add the products of a band of `columns` with the `rows` that they need to `sums` ``(rows, BAND)``."""
    deepest = 0
    for depth in depths:
        deepest = max(deepest, depth)
    for block in range(len(values)):
        for column in range(BAND):  # each `LANES` columns are stored together, a snapshot at a time
            _product(values, block, columns[column, 0], columns[column, 1], at(left, 0))
            source, target = at(left, 0), at(right, column // LANES * LANES * BLOCK + column % LANES)
            for n in range(BLOCK):
                target[n * LANES] = source[n]
        for first in range(0, deepest, ROWS):
            for row in range(ROWS):
                _product(values, block, rows[first + row, 0], rows[first + row, 1], at(left, row * BLOCK))
            for panel in range(len(depths)):
                if first < depths[panel]:
                    own = at(right, panel * LANES * BLOCK)
                    _tile(at(left, 0), BLOCK, 1, BLOCK, own, LANES, at(zeros, 0), at(tile, 0))
                    for row in range(ROWS):
                        place = (first + row) * BAND + panel * LANES
                        store(sums, place, multiply_add(load(tile, row * LANES), splat(1.0), load(sums, place)))


@kernel
def _unfold(
    sums: ndarray, factors: ndarray, interchangeable: int, row_of: ndarray, column_of: ndarray, whole: ndarray
) -> None:
    """Fill the symmetric matrix from the staircase."""
    for i in range(len(factors)):
        for j in range(len(factors)):
            a, b, c, d = factors[i, 0], factors[i, 1], factors[j, 0], factors[j, 1]
            if max(b, d) < interchangeable:
                inner, outer = max(a, c), min(b, d)
                a, b, c, d = min(a, c), min(inner, outer), max(inner, outer), max(b, d)
            elif row_of[a, b] > row_of[c, d]:
                a, b, c, d = c, d, a, b
            column = column_of[c, d]
            whole[i, j] = sums[column // BAND, row_of[a, b], column % BAND]

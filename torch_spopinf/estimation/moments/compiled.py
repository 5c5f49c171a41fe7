"""A CPU shortcut for the moment pass of the Euler scheme, in numba.

With ``u = (z, 1, y)``, every feature and response is a product ``u_a u_b``. The Gram matrix then holds fourth moments,
which do not depend on how the four indices are paired, so only the pairings ``a <= b <= c <= d`` are summed: a third of
a triangle. The table of products exists a few hundred snapshots at a time, in the cache.
"""

from functools import lru_cache, partial

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from torch_spopinf._progress import progress
from torch_spopinf.estimation.problem import Problem
from torch_spopinf.integration.compiled.simd import (
    LANES,
    aligned,
    compiled,
    load,
    multiply,
    multiply_add,
    splat,
    store,
    total,
)
from torch_spopinf.integration.compiled.threads import share

BLOCK = 256  # snapshots in the table
PITCH = BLOCK + LANES  # rows a power of two apart would compete for the same cache lines
BAND = 9  # rows of the table that stay in the first-level cache while the others stream past
CHUNK = 1 << 21  # entries of the record that are handed to the threads at once


def product_sums(problem: Problem) -> Tensor:
    """Return the weighted sums of the products of all features and responses, ``(p + r, p + r)``."""
    record, frame, threads = problem.record, problem.frame, torch.get_num_threads()
    factors, tiles, places = _plan(problem.dim)
    parts = 4 * threads if threads > 1 and problem.dim <= 12 else threads  # short jobs cannot wait for a late thread
    sums = np.zeros((parts, len(tiles), 6))
    scratch = [aligned((2 * problem.dim + 1 + len(factors)) * PITCH) for _ in range(parts)]
    fixed = (frame.center.numpy(), (1 / frame.scale).numpy(), factors, tiles)
    with progress("Moments", record.count(), "snapshot") as bar:
        for (start, end), (dt,), _ in record.chunks(CHUNK // problem.dim):
            known = problem.zeros(1, problem.dim) if problem.known is None else problem.known(start)
            data = [tensor.contiguous().numpy() for tensor in (start, end, dt, known)]
            bounds = [len(start) * n // parts for n in range(parts + 1)]
            jobs = [partial(_add, *data, *fixed, scratch[n], sums[n], *bounds[n : n + 2]) for n in range(parts)]
            share(threads, jobs)
            bar.update(len(start))
    return torch.from_numpy(sums.sum(0).ravel()[places])


@lru_cache(maxsize=4)
def _plan(dim: int) -> tuple[ndarray, ndarray, ndarray]:
    """Return each table row's two factors, the tiles of three rows by two, and each wanted sum's place among theirs."""
    j, k = np.triu_indices(dim + 1)
    order = np.argsort(k == dim, kind="stable")  # the features' order: products, states, the constant
    factors = np.concatenate([np.stack([j, k], 1)[order], [[dim, dim + 1 + i] for i in range(dim)]])
    row = np.zeros((2 * dim + 1,) * 2, dtype=int)
    row[tuple(factors.T)] = np.arange(len(factors))
    # Sums that involve a response keep their own pairing, since the table has no product of a response with a state.
    a, b, c, d = np.sort(np.concatenate(np.broadcast_arrays(factors[:, None], factors), axis=-1)).transpose(2, 0, 1)
    own_left, own_right = np.sort(np.indices((len(factors),) * 2), axis=0)
    left, right = np.where(d > dim, own_left, row[a, b]), np.where(d > dim, own_right, row[c, d])
    # Group the left rows by their second factor and the right ones by their first, to pack the needed pairs tightly.
    by_second, by_first = np.lexsort(factors.T), np.lexsort(factors.T[::-1])
    left, right = np.argsort(by_second)[left], np.argsort(by_first)[right]
    size = len(factors)
    keys, tile = np.unique(((left // BAND) * size + right // 2) * size + left // 3, return_inverse=True)
    lefts, rights = 3 * (keys % size)[:, None] + np.arange(3), 2 * (keys // size % size)[:, None] + np.arange(2)
    tiles = np.concatenate([by_second[lefts.clip(max=size - 1)], by_first[rights.clip(max=size - 1)]], axis=1)
    return factors, tiles, 6 * tile.reshape(size, size) + 2 * (left % 3) + right % 2


@compiled
def _add(
    start: ndarray,
    end: ndarray,
    dt: ndarray,
    known: ndarray,
    center: ndarray,
    shrink: ndarray,
    factors: ndarray,
    tiles: ndarray,
    scratch: ndarray,
    sums: ndarray,
    first: int,
    last: int,
) -> None:
    """Add the transitions from `first` to `last` to `sums`. `dt` and `known` have a row for each, or one for all."""
    dim = start.shape[1]
    values, table = scratch[: (2 * dim + 1) * PITCH].reshape(-1, PITCH), scratch[(2 * dim + 1) * PITCH :]
    weight, rate = dt[0] ** 0.25, 1 / dt[0]  # a product of four factors carries the weight dt
    for begin in range(first, last, BLOCK):
        if last - begin < BLOCK:
            values[:] = 0.0
        for n in range(min(BLOCK, last - begin)):
            at = np.uint64(begin + n)
            if len(dt) > 1:
                weight, rate = np.sqrt(np.sqrt(dt[at])), 1 / dt[at]
            values[dim, n], drift = weight, at if len(known) > 1 else np.uint64(0)
            for i in range(dim):
                values[i, n] = (start[at, i] - center[i]) * (weight * shrink[i])
                response = (end[at, i] - start[at, i]) * rate - known[drift, i]
                values[np.uint64(dim + 1 + i), n] = response * (weight * shrink[i])
        for f in range(len(factors)):
            a, b = factors[f, 0] * PITCH, factors[f, 1] * PITCH
            for n in range(0, BLOCK, LANES):
                store(table, f * PITCH + n, multiply(load(values, a + n), load(values, b + n)))
        for t in range(len(tiles)):
            i0, i1, i2 = tiles[t, 0] * PITCH, tiles[t, 1] * PITCH, tiles[t, 2] * PITCH
            j0, j1 = tiles[t, 3] * PITCH, tiles[t, 4] * PITCH
            s0 = s1 = s2 = s3 = s4 = s5 = splat(0.0)
            for n in range(0, BLOCK, LANES):
                x0, x1, x2 = load(table, i0 + n), load(table, i1 + n), load(table, i2 + n)
                y0, y1 = load(table, j0 + n), load(table, j1 + n)
                s0, s1 = multiply_add(x0, y0, s0), multiply_add(x0, y1, s1)
                s2, s3 = multiply_add(x1, y0, s2), multiply_add(x1, y1, s3)
                s4, s5 = multiply_add(x2, y0, s4), multiply_add(x2, y1, s5)
            for place, value in enumerate((total(s0), total(s1), total(s2), total(s3), total(s4), total(s5))):
                sums[t, place] += value

"""The compiled CPU stepper.

The state gains a last component that is always 1, which makes the whole drift one quadratic form. Vector instructions
run across the equations for a single member, and across the members for a tile of eight.
"""

import numba
import numpy as np
from numpy import ndarray

from torch_spopinf.integration.compiled.simd import LANES, aligned, compiled, load, multiply, multiply_add, splat, store

GROUP = 6  # equations summed at once for a tile: six vectors fill the registers of AVX2


def arrange(coefficients: ndarray, lanes: int) -> ndarray:
    """Return coefficients ``(r, p)`` in the order that the kernel reads them: by equation group, term, equation."""
    dim, width = coefficients.shape
    _, k = np.triu_indices(dim + 1)
    columns = np.argsort(np.argsort(k == dim, kind="stable"))  # a_j times the final 1 is a linear term
    group = LANES if lanes == 1 else GROUP
    padded = np.zeros((-(-dim // group) * group, width))
    padded[:dim] = coefficients[:, columns]
    terms = aligned(padded.size)
    terms[:] = padded.reshape(-1, group, width).transpose(0, 2, 1).ravel()
    return terms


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
    count, at = at // LANES, 0
    for first in range(0, dim, GROUP):
        f0 = f1 = f2 = f3 = f4 = f5 = splat(0.0)
        for term in range(count):
            product = load(products, term * LANES)
            f0 = multiply_add(splat(terms[numba.uint64(at)]), product, f0)
            f1 = multiply_add(splat(terms[numba.uint64(at + 1)]), product, f1)
            f2 = multiply_add(splat(terms[numba.uint64(at + 2)]), product, f2)
            f3 = multiply_add(splat(terms[numba.uint64(at + 3)]), product, f3)
            f4 = multiply_add(splat(terms[numba.uint64(at + 4)]), product, f4)
            f5 = multiply_add(splat(terms[numba.uint64(at + 5)]), product, f5)
            at += GROUP
        store(slope, first * LANES, f0)
        store(slope, (first + 1) * LANES, f1)
        store(slope, (first + 2) * LANES, f2)
        store(slope, (first + 3) * LANES, f3)
        store(slope, (first + 4) * LANES, f4)
        store(slope, (first + 5) * LANES, f5)


@compiled
def advance(
    terms: ndarray,
    noise: ndarray,
    correlated: bool,
    weights: ndarray,
    reaches: ndarray,
    substeps: int,
    limit: float,
    lanes: int,
    draws: ndarray,
    done: int,
    states: ndarray,
    path: ndarray,
    lifetimes: ndarray,
    first_member: int,
    last_member: int,
) -> None:
    """Take one substep for each of `draws` ``(n, members, r)``, `done` substeps into the run, `lanes` members at once.

    Runge-Kutta stage ``s`` adds ``weights[s]`` times its slope to the new state, and the next stage starts
    ``reaches[s]`` times that slope from the old one. `states`, `path` and `lifetimes` are updated in place.
    """
    dim = states.shape[1]
    size = dim * lanes
    old, new = np.zeros(size), np.zeros(size)
    point, slope = np.ones(size + lanes), np.zeros((dim + LANES) * lanes)
    products = np.empty((dim + 1) * (dim + 2) // 2 * lanes)
    for first in range(first_member, last_member, lanes):
        members = min(lanes, last_member - first)
        old[:] = 0.0
        for lane, i in np.ndindex(members, dim):
            old[i * lanes + lane] = states[first + lane, i]
        step, phase = divmod(done, substeps)
        for n in range(len(draws)):
            for at in range(size):
                new[at] = point[at] = old[at]
            for stage in range(len(weights)):
                if lanes == 1:
                    _drift_of_member(terms, dim, point, slope)
                else:
                    _drift_of_tile(terms, dim, point, products, slope)
                weight, reach = weights[stage], reaches[stage]
                for at in range(size):
                    new[at] += weight * slope[at]
                    point[at] = old[at] + reach * slope[at]
            phase += 1
            if phase == substeps:
                step, phase = step + 1, 0
            for lane in range(members):
                member, finite = numba.uint64(first + lane), True
                for i in range(dim):
                    kick = noise[i, i] * draws[n, member, i]
                    if correlated:
                        for k in range(i):
                            kick += noise[i, k] * draws[n, member, k]
                    place = numba.uint64(i * lanes + lane)
                    old[place] = value = new[place] + kick
                    if phase == 0:
                        path[numba.uint64(step), member, i] = value
                        finite &= abs(value) < limit
                if not finite:
                    lifetimes[member] = min(lifetimes[member], step)
                    for i in range(dim):
                        old[i * lanes + lane] = path[step, member, i] = np.nan
        for lane, i in np.ndindex(members, dim):
            states[first + lane, i] = old[i * lanes + lane]

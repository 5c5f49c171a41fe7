"""Monomials beyond the quadratic for a tile, and their derivatives.

Their `factors` ``(n, degree)`` say where each state starts in the tile. One that is negative stands for 1.
"""

import numpy as np
from numpy import ndarray
from torch import Tensor

from torch_spopinf.integration.compiled.blocks import Pointer
from torch_spopinf.integration.compiled.simd import piece


def laid_out(factors: Tensor | None, dim: int, lanes: int) -> ndarray:
    """Return the factors of `Products` on `dim` states as the kernels take them."""
    if factors is None:
        return np.zeros((0, 0), np.intp)
    return np.ascontiguousarray(np.where(factors.numpy() < dim, lanes * factors.numpy(), -1), np.intp)


@piece
def evaluate(factors: ndarray, lanes: int, states: Pointer, out: Pointer) -> None:
    for n in range(len(factors)):
        first, second, third = factors[n, 0], factors[n, 1], factors[n, 2]
        for lane in range(lanes):
            out[n * lanes + lane] = states[first + lane] * states[second + lane] * states[third + lane]
        for place in range(3, factors.shape[1]):
            for lane in range(lanes if factors[n, place] >= 0 else 0):
                out[n * lanes + lane] *= states[factors[n, place] + lane]


@piece
def pull_back(factors: ndarray, lanes: int, states: Pointer, gradients: Pointer, out: Pointer) -> None:
    """Add the gradient of the `states` to `out`, given the `gradients` of the monomials."""
    for n in range(len(factors)):
        for place in range(factors.shape[1]):
            if factors[n, place] < 0:
                break
            for lane in range(lanes):
                value = gradients[n * lanes + lane]
                for other in range(factors.shape[1]):
                    if other != place and factors[n, other] >= 0:
                        value *= states[factors[n, other] + lane]
                out[factors[n, place] + lane] += value

"""Between a tile and the whole ensemble: reading its noise, and writing its path."""

from typing import NamedTuple

import numpy as np
from numpy import ndarray

from torch_spopinf.integration.compiled.blocks import Pointer, at
from torch_spopinf.integration.compiled.simd import inlined


class Ensemble(NamedTuple):
    path: ndarray  # (steps + 1, members, r)
    lifetimes: ndarray  # (members,): each one's number of finite snapshots
    substeps: int
    center: ndarray  # (r,)
    reach: ndarray  # (r,): a member this far from the centre in any state is lost


class Draws(NamedTuple):
    """A block ``(n, members, width)`` of noise, and of whatever else comes with each substep, in one of two dtypes."""

    single: ndarray
    double: ndarray
    length: int
    done: int  # the substeps before this block

    @classmethod
    def of(cls, block: ndarray, done: int) -> "Draws":
        single, double = (
            block if block.dtype == dtype else np.zeros((0, 0, 0), dtype) for dtype in (np.float32, np.float64)
        )
        return cls(single, double, len(block), done)


@inlined
def read(draws: Draws, n: int, member: int, lanes: int, column: int, columns: int, out: Pointer) -> None:
    """Write some `columns` of draw `n` for the tile that starts at `member`."""
    if len(draws.single):
        _transpose(draws.single, n, member, lanes, column, columns, out)
    else:
        _transpose(draws.double, n, member, lanes, column, columns, out)


@inlined
def write(ensemble: Ensemble, step: int, member: int, lanes: int, state: Pointer) -> None:
    """Store a snapshot of the tile that starts at `member`. One that is lost becomes NaN, in `state` too."""
    _, members, dim = ensemble.path.shape
    center, reach = at(ensemble.center, 0), at(ensemble.reach, 0)
    for lane in range(min(lanes, members - member)):
        row, alive = at(ensemble.path, (step * members + member + lane) * dim), True
        for i in range(dim):
            row[i] = state[i * lanes + lane]
            alive &= abs(row[i] - center[i]) < reach[i]
        if not alive:
            ensemble.lifetimes[member + lane] = min(ensemble.lifetimes[member + lane], step)
            for i in range(dim):
                row[i] = state[i * lanes + lane] = np.nan


@inlined
def _transpose(block: ndarray, n: int, member: int, lanes: int, column: int, columns: int, out: Pointer) -> None:
    _, members, width = block.shape
    for lane in range(min(lanes, members - member)):
        row = at(block, (n * members + member + lane) * width + column)
        for i in range(columns):
            out[i * lanes + lane] = row[i]

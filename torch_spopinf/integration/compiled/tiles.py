"""Running the numba kernels: cutting an ensemble into tiles and sharing them among threads."""

from collections.abc import Iterable, Iterator
from functools import partial

import numpy as np
import torch
from torch import Tensor

from torch_spopinf._progress import progress
from torch_spopinf.integration.compiled import kernels
from torch_spopinf.integration.compiled.simd import LANES
from torch_spopinf.integration.compiled.threads import share
from torch_spopinf.integration.stepper import Schedule

TABLEAUS = {"euler": [[1.0], [0.0]], "rk4": [[1 / 6, 1 / 3, 1 / 3, 1 / 6], [1 / 2, 1 / 2, 1.0, 0.0]]}
THREADED_WORK = 2e6  # below this many multiplications, waking threads costs more than it saves


def run(
    coefficients: Tensor, noise: Tensor, start: Tensor, schedule: Schedule, blocks: Iterable[Tensor], limit: float
) -> tuple[Tensor, Tensor]:
    """Return the float64 path ``(steps + 1, members, r)`` and each member's number of finite snapshots.

    The tiles depend on the ensemble's size alone, so the thread count cannot change a single bit of the result.
    """
    members, dim = start.shape
    state = _array(start).copy()
    path = np.empty((schedule.steps + 1, members, dim))
    path[0] = state
    lifetimes = np.full(members, schedule.steps + 1)
    tile = LANES if members >= LANES else 1
    model = (kernels.arrange(_array(coefficients), tile), _array(noise.diag() if noise.ndim == 1 else noise))
    weights, reaches = schedule.step * np.array(TABLEAUS[schedule.method])
    stepping = (noise.ndim == 2, weights, reaches, schedule.substeps, limit, tile)

    tiles, total = -(-members // tile), schedule.steps * schedule.substeps
    threads = min(torch.get_num_threads(), tiles) if total * members * coefficients.numel() > THREADED_WORK else 1
    parts = min(tiles, 4 * threads) if threads > 1 else 1
    bounds = [min(tiles * n // parts * tile, members) for n in range(parts + 1)]
    # Short calls keep Ctrl-C and the progress bar responsive.
    slices = _slices(blocks, max(int(2e9 // (members * coefficients.numel())), 1))
    done, upcoming = 0, [next(slices, None)]
    with progress("Simulating", total, "step") as bar:
        while (draws := upcoming.pop()) is not None:
            advance = partial(kernels.advance, *model, *stepping, draws, done, state, path, lifetimes)
            steps = [partial(advance, *bounds[n : n + 2]) for n in range(parts)]
            share(threads, [lambda: upcoming.append(next(slices, None)), *steps])  # drawing noise is a job too
            done += len(draws)
            bar.update(len(draws))
    return torch.from_numpy(path), torch.from_numpy(lifetimes)


def _slices(blocks: Iterable[Tensor], length: int) -> Iterator[np.ndarray]:
    for block in blocks:
        draws = block.detach().contiguous().numpy() if block.dtype == torch.float32 else _array(block)
        yield from (draws[first : first + length] for first in range(0, len(draws), length))


def _array(tensor: Tensor) -> np.ndarray:
    return tensor.detach().double().contiguous().numpy()

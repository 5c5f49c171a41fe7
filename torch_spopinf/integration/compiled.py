"""Running the numba kernels: cutting an ensemble into tiles and sharing them among threads."""

from collections.abc import Iterable
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import torch
from torch import Tensor

from torch_spopinf._progress import progress
from torch_spopinf.integration import kernels
from torch_spopinf.integration.simd import LANES
from torch_spopinf.integration.stepper import Schedule

TABLEAUS = {"euler": [[1.0], [0.0]], "rk4": [[1 / 6, 1 / 3, 1 / 3, 1 / 6], [1 / 2, 1 / 2, 1.0, 0.0]]}
THREADED_WORK = 2e6  # below this many multiplications, starting threads costs more than it saves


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
    bounds = [min(tiles * n // threads * tile, members) for n in range(threads + 1)]
    done = 0
    with ThreadPoolExecutor(threads) as pool, progress("Simulating", total, "step") as bar:
        for block in blocks:
            draws = block.detach().contiguous().numpy() if block.dtype == torch.float32 else _array(block)
            # Slices of a block keep each call short, so that Ctrl-C and the progress bar stay responsive.
            length = max(int(2e9 // (members * coefficients.numel())), 1)
            for part in (draws[first : first + length] for first in range(0, len(draws), length)):
                arguments = (*model, *stepping, part, done, state, path, lifetimes)
                others = [pool.submit(kernels.advance, *arguments, *bounds[n : n + 2]) for n in range(1, threads)]
                kernels.advance(*arguments, *bounds[:2])
                for other in others:
                    other.result()
                done += len(part)
                bar.update(len(part))
    return torch.from_numpy(path), torch.from_numpy(lifetimes)


def _array(tensor: Tensor) -> np.ndarray:
    return tensor.detach().double().contiguous().numpy()

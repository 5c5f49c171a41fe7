"""Running the numba kernels: cutting an ensemble into tiles and sharing them among threads."""

from collections.abc import Callable, Iterable, Iterator
from functools import partial

import numpy as np
import torch
from torch import Tensor

from torch_spopinf._progress import progress
from torch_spopinf.integration.compiled import kernels
from torch_spopinf.integration.compiled.pieces import arrange, arrange_drift
from torch_spopinf.integration.compiled.simd import LANES
from torch_spopinf.integration.compiled.threads import share
from torch_spopinf.integration.memory import Past
from torch_spopinf.integration.stepper import Schedule
from torch_spopinf.structure.memory import Memory

TABLEAUS = {"euler": [[1.0], [0.0]], "rk4": [[1 / 6, 1 / 3, 1 / 3, 1 / 6], [1 / 2, 1 / 2, 1.0, 0.0]]}
THREADED_WORK = 2e6  # below this many multiplications, waking threads costs more than it saves


def run(
    coefficients: Tensor, noise: Tensor, start: Tensor, schedule: Schedule, blocks: Iterable[Tensor], limit: float
) -> tuple[Tensor, Tensor]:
    """Return an SDE's float64 path ``(steps + 1, members, r)`` and each member's number of finite snapshots."""
    lanes, tableau = _lanes(start), schedule.step * np.array(TABLEAUS[schedule.method])
    drift, matrix = arrange_drift(_array(coefficients), lanes), _array(noise.diag() if noise.ndim == 1 else noise)
    kernel = partial(kernels.advance, drift, tableau, matrix, noise.ndim == 2, _array(start).copy())
    return _share_out(kernel, coefficients.numel(), start, schedule, blocks, limit)


def run_with_memory(
    coefficients: Tensor,
    parts: int,
    memory: Memory,
    past: Past,
    schedule: Schedule,
    blocks: Iterable[Tensor],
    limit: float,
) -> tuple[Tensor, Tensor, Past]:
    """The same for a memory on a quadratic base whose flow takes `parts` RK4 steps, with the past that it leaves."""
    lanes, dim = _lanes(past.states[-1]), memory.lags.dim
    whitening, cap = map(_array, memory.guard) if memory.guard else (np.zeros((dim, dim)), np.full(dim, np.inf))
    flow = arrange_drift(_array(coefficients), lanes), schedule.step / parts * np.array(TABLEAUS["rk4"]), parts
    matrices = (arrange(matrix, lanes) for matrix in (_array(memory.weights), _array(memory.noise), whitening.T))
    lags, rings = np.array(memory.lags.steps, dtype=np.int64), _rings(past, lanes)
    kernel = partial(kernels.remember, *flow, lags, _array(memory.center), *matrices, cap, rings)
    cost = parts * coefficients.numel() + memory.weights.numel()
    path, lifetimes = _share_out(kernel, cost, past.states[-1], schedule, blocks, limit)
    return path, lifetimes, _past(rings, schedule.steps * schedule.substeps, past.states.shape)


def _lanes(start: Tensor) -> int:
    """The tiles depend on the ensemble's size alone, so the thread count cannot change a single bit of the result."""
    return LANES if len(start) >= LANES else 1


def _rings(past: Past, lanes: int) -> np.ndarray:
    """Return the past as `kernels.remember` holds it, with the present at place 0."""
    depth, members, dim = past.states.shape
    rings = np.zeros((2, depth, -(-members // lanes) * lanes, dim))
    rings[0, :, :members], rings[1, :-1, :members] = _array(past.states), _array(past.residuals)
    tiled = np.roll(rings, 1, axis=1).reshape(2, depth, -1, lanes, dim).transpose(2, 0, 1, 4, 3)
    return np.ascontiguousarray(tiled).reshape(-1, 2, depth, dim * lanes)


def _past(rings: np.ndarray, steps: int, shape: torch.Size) -> Past:
    """Undo `_rings`, after so many steps."""
    depth, members, dim = shape
    ordered = np.roll(rings, -1 - steps, axis=2).reshape(len(rings), 2, depth, dim, -1).transpose(1, 2, 0, 4, 3)
    states, residuals = torch.from_numpy(ordered.reshape(2, depth, -1, dim)[:, :, :members])
    return Past(states, residuals[:-1])


def _share_out(
    kernel: Callable[..., None], cost: int, start: Tensor, schedule: Schedule, blocks: Iterable[Tensor], limit: float
) -> tuple[Tensor, Tensor]:
    """Run a kernel that takes `cost` multiplications for one member and substep."""
    (members, dim), lanes = start.shape, _lanes(start)
    path = np.empty((schedule.steps + 1, members, dim))
    path[0] = _array(start)
    lifetimes = np.full(members, schedule.steps + 1)
    tiles, total = -(-members // lanes), schedule.steps * schedule.substeps
    threads = min(torch.get_num_threads(), tiles) if total * members * cost > THREADED_WORK else 1
    parts = min(tiles, 4 * threads) if threads > 1 else 1
    bounds = [min(tiles * n // parts * lanes, members) for n in range(parts + 1)]
    # Short calls keep Ctrl-C and the progress bar responsive.
    slices = _slices(blocks, max(int(2e9 // (members * cost)), 1))
    done, upcoming = 0, [next(slices, None)]
    with progress("Simulating", total, "step") as bar:
        while (draws := upcoming.pop()) is not None:
            advance = partial(kernel, lanes, schedule.substeps, limit, path, lifetimes, draws, done)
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

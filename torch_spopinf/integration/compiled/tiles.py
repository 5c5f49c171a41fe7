"""Cutting an ensemble into tiles, and sharing them among threads."""

import sys
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import Any

import numpy as np
import torch
from numba.core import event
from torch import Tensor

from torch_spopinf._progress import progress
from torch_spopinf.integration.compiled.algebra import packed
from torch_spopinf.integration.compiled.ensemble import Draws, Ensemble
from torch_spopinf.integration.compiled.simd import LANES
from torch_spopinf.integration.compiled.threads import share
from torch_spopinf.integration.forms import Bounds
from torch_spopinf.integration.stepper import Schedule

THREADED_WORK = 2e6  # below this many multiplications, waking threads costs more than it saves
CALL_WORK = 2e9  # at most this many in one call, which keeps Ctrl-C and the progress bar responsive
LEAST_TILED = 4  # from this many members on, a tile with idle lanes beats taking them one by one


class Tiling:
    """The tiles depend on the ensemble's size alone, so the thread count cannot change a single bit of the result."""

    def __init__(self, members: int) -> None:
        self.members, self.lanes = members, LANES if members >= LEAST_TILED else 1
        self.tiles = -(-members // self.lanes)

    def tiled(self, values: Tensor) -> np.ndarray:
        """Return values ``(..., members, n)`` as float64 ``(tiles, ..., n * lanes)``."""
        *leading, _, size = values.shape
        whole = np.zeros((*leading, self.tiles * self.lanes, size))
        whole[..., : self.members, :] = values.detach().double().numpy()
        arranged = np.moveaxis(whole.reshape(*leading, self.tiles, self.lanes, size), -3, 0).swapaxes(-1, -2)
        return packed(arranged).reshape(self.tiles, *leading, size * self.lanes)

    def untiled(self, values: np.ndarray) -> Tensor:
        """Undo `tiled`."""
        _, *leading, size = values.shape
        arranged = np.moveaxis(values.reshape(self.tiles, *leading, size // self.lanes, self.lanes), 0, -3)
        whole = arranged.swapaxes(-1, -2).reshape(*leading, self.tiles * self.lanes, size // self.lanes)
        return torch.from_numpy(whole[..., : self.members, :])

    def cleared(self, values: np.ndarray, alive: Tensor) -> np.ndarray:
        """Zero tiled values ``(tiles, time, ...)`` wherever the mask ``(time, members)`` is false, and in idle lanes.

        Zero times an overflow is NaN, so what a lost member left must never meet a gradient.
        """
        if self.tiles * self.lanes > self.members or not alive.all():
            lanes = values.reshape(*values.shape[:2], -1, self.lanes)
            np.copyto(lanes, 0.0, where=self.tiled(alive[..., None])[:, :, None] == 0)
        return values

    def run(
        self,
        kernel: Any,
        model: Any,
        arguments: tuple,
        start: Tensor,
        schedule: Schedule,
        blocks: Iterable[Tensor],
        bounds: Bounds,
    ) -> tuple[Tensor, Tensor]:
        """Return the float64 path ``(steps + 1, members, r)`` of a kernel, and each member's finite snapshots."""
        path, lifetimes = np.empty((schedule.steps + 1, *start.shape)), np.full(self.members, schedule.steps + 1)
        path[0] = start.detach().double().numpy()
        center, reach = (np.full(start.shape[1], np.asarray(part), dtype=np.float64) for part in bounds)
        ensemble, total = (
            Ensemble(path, lifetimes, schedule.substeps, center, reach),
            schedule.steps * schedule.substeps,
        )
        jobs = self._jobs(kernel, model, total)
        slices = _slices(blocks, max(int(CALL_WORK // (self.members * model.cost)), 1))
        upcoming = [next(slices, None)]
        with progress("Simulating", total, "step") as bar:
            while (draws := upcoming.pop()) is not None:
                steps = [partial(job, *arguments, ensemble, draws) for job in jobs]
                draw = [lambda: upcoming.append(next(slices, None))]  # drawing the next noise is a job too
                _call(kernel, self._threads(model, total), [*draw, *steps])
                bar.update(draws.length)
        return torch.from_numpy(path), torch.from_numpy(lifetimes)

    def run_back(self, kernel: Any, model: Any, arguments: tuple, substeps: int) -> None:
        jobs = [partial(job, *arguments) for job in self._jobs(kernel, model, 2 * substeps)]
        _call(kernel, self._threads(model, 2 * substeps), jobs)

    def _threads(self, model: Any, substeps: int) -> int:
        worthwhile = substeps * self.members * model.cost > THREADED_WORK
        return min(torch.get_num_threads(), self.tiles) if worthwhile else 1

    def _jobs(self, kernel: Any, model: Any, substeps: int) -> list[Callable[..., None]]:
        """Return calls that each take a range of tiles, with buffers of their own."""
        threads = self._threads(model, substeps)
        parts = min(self.tiles, 2 * threads) if threads > 1 else 1

        def job(own: Any, part: int, *arguments: Any) -> None:
            kernel(own, *arguments, self.tiles * part // parts, self.tiles * (part + 1) // parts)

        return [partial(job, _with_own_buffers(model), part) for part in range(parts)]


def network_dtype(*forms: Any) -> Any:
    """Return the dtype in which all of a model's networks are run: the widest of theirs."""
    double = any(form is not None and form.perceptron.layers[0][0].dtype == torch.float64 for form in forms)
    return np.float64 if double else np.float32


class _Announcer(event.Listener):
    """Says that a kernel is being compiled, which would otherwise look like a hang."""

    def __init__(self, kernel: Any) -> None:
        self.kernel = kernel

    def on_start(self, occasion: Any) -> None:
        if occasion.data["dispatcher"] is self.kernel:
            print("torch_spopinf: compiling a CPU kernel. This takes some seconds, and only once.", file=sys.stderr)

    def on_end(self, occasion: Any) -> None:
        pass


def _call(kernel: Any, threads: int, jobs: Iterable[Callable[[], Any]]) -> None:
    with event.install_listener("numba:compile", _Announcer(kernel)):
        share(threads, jobs)


def _with_own_buffers(model: Any) -> Any:
    parts = {name: _with_own_buffers(part) for name, part in model._asdict().items() if hasattr(part, "work")}
    return model._replace(work=packed(model.work).reshape(model.work.shape), **parts)


def _slices(blocks: Iterable[Tensor], length: int) -> Iterator[Draws]:
    done = 0
    for block in blocks:
        draws = block.detach().to(torch.promote_types(block.dtype, torch.float32)).contiguous().numpy()
        for first in range(0, len(draws), length):
            yield Draws.of(draws[first : first + length], done + first)
        done += len(draws)

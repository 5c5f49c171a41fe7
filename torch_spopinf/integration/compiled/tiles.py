"""Cutting an ensemble into tiles, and sharing them among threads."""

import math
import sys
from collections.abc import Callable, Iterable, Iterator
from functools import cache, partial
from itertools import pairwise
from typing import Any

import numpy as np
import torch
from numba.core import event
from torch import Tensor

from torch_spopinf._progress import progress
from torch_spopinf.integration.compiled.algebra import as_array, packed
from torch_spopinf.integration.compiled.ensemble import Draws, Ensemble
from torch_spopinf.integration.compiled.simd import LANES
from torch_spopinf.integration.compiled.threads import share
from torch_spopinf.integration.forms import Bounds
from torch_spopinf.integration.schedule import Schedule

PART_WORK = 3e7  # multiplications, about a millisecond; waking a thread for fewer costs more than it saves
MOST_PARTS = 64  # each part of an adjoint has its own sums
CALL_WORK = 2e9  # at most this many in one call, which keeps Ctrl-C and the progress bar responsive
ADJOINT_COST = 3  # in forward steps: it takes the step again, and finds two gradients, of the states and of the weights
LEAST_TILED = 4  # from this many members on, a tile with idle lanes beats taking them one by one


class Tiling:
    """The tiles depend on the ensemble's size alone, so the thread count cannot change a single bit of the result."""

    def __init__(self, members: int, tiled: bool = True) -> None:
        self.members, self.lanes = members, LANES if tiled and members >= LEAST_TILED else 1
        self.tiles = -(-members // self.lanes)

    def tiled(self, values: Tensor) -> np.ndarray:
        """Return values ``(..., members, n)`` as float64 ``(tiles, ..., n * lanes)``."""
        *leading, _, size = values.shape
        whole = values.numpy(force=True) if values.dtype in (torch.float32, torch.float64) else as_array(values)
        if idle := self.tiles * self.lanes - self.members:
            whole = np.concatenate([whole, np.zeros((*leading, idle, size))], axis=-2)
        arranged = whole.reshape(math.prod(leading), self.tiles, self.lanes, size).transpose(1, 0, 3, 2)
        return packed(arranged, np.float64).reshape(self.tiles, *leading, size * self.lanes)

    def untiled(self, values: np.ndarray) -> Tensor:
        """Undo `tiled`."""
        _, *leading, size = values.shape
        arranged = values.reshape(self.tiles, math.prod(leading), size // self.lanes, self.lanes).transpose(1, 0, 3, 2)
        whole = arranged.reshape(*leading, self.tiles * self.lanes, size // self.lanes)
        return torch.from_numpy(whole[..., : self.members, :])

    def cleared(self, values: np.ndarray, valid: np.ndarray) -> np.ndarray:
        """Zero tiled values ``(tiles, time, ...)`` past each member's number of `valid` times, and in idle lanes.

        Zero times an overflow is NaN, so what a lost member left must never meet a gradient.
        """
        if self.tiles * self.lanes > self.members or valid.min() < values.shape[1]:
            lanes = values.reshape(*values.shape[:2], -1, self.lanes)
            lost = np.arange(values.shape[1])[:, None] >= self.tiled(torch.from_numpy(valid[:, None]))[:, None]
            np.copyto(lanes, 0.0, where=lost[:, :, None])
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
        path[0] = as_array(start)
        center, reach = (np.full(start.shape[1], _as_numbers(part), dtype=np.float64) for part in bounds)
        ensemble, total = (
            Ensemble(path, lifetimes, schedule.substeps, center, reach),
            schedule.steps * schedule.substeps,
        )
        work = self.members * model.cost  # of one substep
        count = self._part_count(total * work)
        threads = min(torch.get_num_threads(), count)
        parts = self._parts(model, min(count, 2 * threads if threads > 1 else 1))
        slices = _slices(blocks, max(int(CALL_WORK // work), 1))
        upcoming = [next(slices, None)]
        with progress("Simulating", total, "step") as bar:
            while (draws := upcoming.pop()) is not None:
                steps = [partial(kernel, own, *arguments, ensemble, draws, *tiles) for own, tiles in parts]
                draw = [lambda: upcoming.append(next(slices, None))]  # drawing the next noise is a job too
                _call(kernel, threads, [*draw, *steps])
                bar.update(draws.length)
        return torch.from_numpy(path), torch.from_numpy(lifetimes)

    def run_back(self, kernel: Any, model: Any, arguments: tuple, substeps: int) -> Any:
        """Run an adjoint, and return the model with the `sums` of all tiles. No thread count alters their order."""
        work = ADJOINT_COST * self.members * model.cost  # of one substep
        parts = self._parts(model, self._part_count(substeps * work))
        length = max(int(CALL_WORK // work), 1)
        for end in range(substeps, 0, -length):
            jobs = [partial(kernel, own, *arguments, max(end - length, 0), end, *tiles) for own, tiles in parts]
            _call(kernel, min(torch.get_num_threads(), len(jobs)), jobs)
        (total, _), *others = parts
        for own, _ in others:
            _add_sums(total, own)
        return total

    def _part_count(self, work: int) -> int:
        """Return into how many parts so many multiplications are worth cutting: a power of two, if there are tiles."""
        return min(2 ** int(math.log2(max(work / PART_WORK, 1))), MOST_PARTS, self.tiles)

    def _parts(self, model: Any, count: int) -> list[tuple[Any, tuple[int, int]]]:
        """Return so many ranges of tiles, each with fresh buffers. A lost member leaves NaN in those of its part."""
        ends = [self.tiles * part // count for part in range(count + 1)]
        return [(_with_own_buffers(model), tiles) for tiles in pairwise(ends)]


def network_dtype(*forms: Any) -> Any:
    """Return the dtype in which all of a model's networks are run: the widest of theirs."""
    double = any(form is not None and form.perceptron.layers[0][0].dtype == torch.float64 for form in forms)
    return np.float64 if double else np.float32


class _Announcer(event.Listener):
    """Says that a kernel is being compiled, which would otherwise look like a hang."""

    def __init__(self) -> None:
        self.kernels: set[Any] = set()

    def on_start(self, occasion: Any) -> None:
        if occasion.data["dispatcher"] in self.kernels:
            print("torch_spopinf: compiling a CPU kernel. This takes some seconds, and only once.", file=sys.stderr)

    def on_end(self, occasion: Any) -> None:
        pass


event.register("numba:compile", _ANNOUNCER := _Announcer())


def _call(kernel: Any, threads: int, jobs: Iterable[Callable[[], Any]]) -> None:
    _ANNOUNCER.kernels.add(kernel)
    share(threads, jobs)


def _as_numbers(values: Tensor | float) -> Any:
    return values.numpy(force=True) if isinstance(values, Tensor) else values


def _with_own_buffers(model: Any) -> Any:
    """Return a laid-out model in which the buffers are copies, also in the pieces that it holds."""
    fields = list(model)
    for place, nested in _places(model.__class__, ("work", "sums")):
        if nested and len(fields[place].work):
            fields[place] = _with_own_buffers(fields[place])
        elif not nested and fields[place].size:
            fields[place] = packed(fields[place])
    return model._make(fields)


def _add_sums(total: Any, other: Any) -> None:
    """Add the `sums` of a laid-out model, and those of its pieces, to another's."""
    for place, nested in _places(total.__class__, ("sums",)):
        if nested:
            _add_sums(total[place], other[place])
        else:
            np.add(total[place], other[place], out=total[place])


@cache
def _places(kind: Any, buffers: tuple[str, ...]) -> list[tuple[int, bool]]:
    """Return where a kind of laid-out model has such buffers, and pieces with buffers. Each says if it is a piece."""
    fields = enumerate(kind.__annotations__.items())
    is_piece = {name: "work" in getattr(hint, "_fields", ()) for name, hint in kind.__annotations__.items()}
    return [(place, is_piece[name]) for place, (name, _) in fields if is_piece[name] or name in buffers]


def _slices(blocks: Iterable[Tensor], length: int) -> Iterator[Draws]:
    done = 0
    for block in blocks:
        draws = np.ascontiguousarray((block.float() if block.dtype.itemsize < 4 else block).numpy(force=True))
        for first in range(0, len(draws), length):
            yield Draws.of(draws[first : first + length], done + first)
        done += len(draws)

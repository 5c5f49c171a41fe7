"""Checked data: unbroken runs of states, served in chunks so that memory never grows with their length."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain
from typing import NamedTuple, Self

import torch
from torch import Tensor

from torch_spopinf._devices import sum_over_processes
from torch_spopinf.errors import DataError
from torch_spopinf.structure.signals import NO_DRIVE, Drive


class Run(NamedTuple):
    """Trajectories of one length with no gap. The states are a view of the user's array, in its own dtype."""

    states: Tensor  # (time, batch, r)
    dt: float | Tensor  # one step for all, or float64 (time - 1, batch)
    drive: Drive = NO_DRIVE

    @property
    def transitions(self) -> int:
        return (len(self.states) - 1) * self.states.shape[1]

    def to(self, device: torch.device) -> "Run":
        dt = self.dt.to(device) if isinstance(self.dt, Tensor) else self.dt
        return Run(self.states.to(device), dt, self.drive.map(lambda part: part.to(device)))

    def cut(self, times: slice, members: slice | Tensor = slice(None)) -> "Run":
        """Return the part of the run at the given snapshots and members."""
        first, stop, _ = times.indices(len(self.states))
        dt = self.dt[first : max(first, stop - 1), members] if isinstance(self.dt, Tensor) else self.dt
        return Run(self.states[first:stop, members], dt, self.drive.map(lambda part: part[first:stop, members]))


class Chunk(NamedTuple):
    """A batch of windows of consecutive snapshots."""

    states: tuple[Tensor, ...]  # one float64 (n, r) for each position in the window
    dt: Tensor  # the steps between the positions, (length - 1, n); or (length - 1, 1) where all windows share them
    drive: Drive = NO_DRIVE  # at each position: (length, n, ...)


@dataclass(frozen=True)
class Record:
    """All that a fit sees. It holds no missing value and no step that is not positive."""

    runs: Sequence[Run]
    lowest: Tensor  # (r,): the range of each component
    highest: Tensor
    skipped: int = 0  # the transitions dropped at gaps
    names: list[str] | None = None
    sharded: bool = False  # whether other processes of `torch.distributed` hold the rest
    input_range: Tensor | None = None  # (2, m): the lowest and the highest value of each input
    input_names: list[str] | None = None
    clock: tuple[float, float, bool] | None = None  # the `Clock` of any times that the data carried
    consecutive: bool = False  # whether the runs are the stretches of one trajectory, between its gaps
    derivatives: bool = False  # whether each transition stands for a time derivative, and not for a true step
    stationary: bool | None = None  # whether it has long-run statistics, if the user has said so

    @property
    def dim(self) -> int:
        return len(self.lowest)

    @property
    def device(self) -> torch.device:
        return self.lowest.device

    @property
    def inputs(self) -> int:
        return 0 if self.input_range is None else self.input_range.shape[1]

    @property
    def lengths(self) -> list[int]:
        """The number of snapshots in each unbroken trajectory. A run holds one for each of its members."""
        return list(chain.from_iterable([len(run.states)] * run.states.shape[1] for run in self.runs))

    def count(self, length: int = 2) -> int:
        """Return the number of windows of `length` snapshots in this process; by default, of transitions."""
        return sum(max(len(run.states) - length + 1, 0) * run.states.shape[1] for run in self.runs)

    @cached_property
    def even(self) -> bool:
        """Whether all transitions share one step."""
        return all(isinstance(run.dt, float) and run.dt == self.runs[0].dt for run in self.runs)

    @cached_property
    def dt(self) -> float:
        """The step where all are equal, and otherwise their mean."""
        return float(self.runs[0].dt) if self.even else float(self.sum_over_steps(lambda dt: dt)) / self.count()

    def sum_over_steps(self, function: Callable[[Tensor], Tensor]) -> Tensor:
        """Return the sum of ``function(dt)`` over this process's transitions."""
        total = self.lowest.new_zeros(())
        for states, dt, _ in self.runs:
            repeats = 1 if isinstance(dt, Tensor) else (len(states) - 1) * states.shape[1]
            total += repeats * function(torch.as_tensor(dt, dtype=total.dtype, device=self.device)).sum()
        return total

    def require_trajectories(self, purpose: str) -> None:
        """Raise if the record holds derivatives. `purpose` names what cannot use them."""
        if self.derivatives:
            raise DataError(f"{purpose} needs trajectories, and these data are derivatives. Pass the states and dt.")

    def with_runs(self, runs: Sequence[Run]) -> Self:
        """Return a record of parts of this one, leaving out those too short to hold a transition."""
        return replace(self, runs=[run for run in runs if len(run.states) > 1 and run.states.shape[1]], skipped=0)

    def to(self, device: torch.device) -> Self:
        """Return the record on `device`."""
        if device == self.device:
            return self
        return replace(
            self,
            runs=[run.to(device) for run in self.runs],
            lowest=self.lowest.to(device),
            highest=self.highest.to(device),
            input_range=None if self.input_range is None else self.input_range.to(device),
        )

    def total(self, *local: Tensor) -> None:
        """Sum each tensor, in place, over the processes that share the record."""
        for tensor in local if self.sharded else ():
            sum_over_processes(tensor)

    def gather(self, local: Tensor) -> Tensor:
        """Return a tensor from each of the processes that share the record, stacked along a new first axis."""
        if not self.sharded:
            return local[None]
        stack = local.new_zeros(torch.distributed.get_world_size(), *local.shape)
        stack[torch.distributed.get_rank()] = local
        self.total(stack)
        return stack

    def stretches(self, size: int, length: int) -> Iterator[Tensor]:
        """Yield float64 states ``(time, batch, r)`` that hold every window of `length` once, about `size` each."""
        return (piece.states.double() for piece in self.pieces(size, length))

    def pieces(self, size: int, length: int) -> Iterator[Run]:
        """Yield those `stretches` as runs, with their inputs and times."""
        batch = max(size // length, 1)
        for run in self.runs:
            rows = max(size // run.states.shape[1], length)
            for first in range(0, len(run.states) - length + 1, rows):
                for member in range(0, run.states.shape[1], batch):
                    yield run.cut(slice(first, first + rows + length - 1), slice(member, member + batch))

    def chunks(self, size: int, length: int = 2) -> Iterator[Chunk]:
        """Yield every window of `length` snapshots once, at most `size` at a time. Short runs share a chunk."""
        waiting: list[Chunk] = []
        held = 0
        for run in self.runs:
            times = len(run.states) - length + 1
            batch = run.states.shape[1]
            rows = max(size // batch, 1)
            for first in range(0, times, rows):
                for member in range(0, batch, size):
                    part = run.cut(slice(first, first + rows + length - 1), slice(member, member + size))
                    chunk = _windows(part, length)
                    if held + len(chunk.states[0]) > size:
                        yield _join(waiting)
                        waiting = []
                        held = 0
                    waiting.append(chunk)
                    held += len(chunk.states[0])
        if waiting:
            yield _join(waiting)

    def sample(self, size: int, length: int = 2) -> Chunk | None:
        """Return about `size` windows spread evenly over the record, or None if it has none of that length."""
        stride = max(self.count(length) // size, 1)
        while any(math.gcd(stride, run.states.shape[1]) > 1 for run in self.runs):
            stride += 1  # a factor shared with an ensemble's size would visit only some of its members
        parts = []
        offset = 0
        for run in self.runs:
            batch = run.states.shape[1]
            windows = max(len(run.states) - length + 1, 0) * batch
            if offset < windows:
                chosen = torch.arange(offset, windows, stride, device=self.device)
                parts.append(_windows(_picked(run, chosen, length), length))
            offset = (offset - windows) % stride
        return _join(parts) if parts else None


def first_windows(record: Record, size: int, length: int) -> Chunk | None:
    """Return about `size` windows of `length` snapshots, or None if the record has none so long.

    Each trajectory gives the window at its first row. Few trajectories also give later ones, spread evenly.
    """
    trajectories = sum(rows >= length for rows in record.lengths)
    parts = []
    for run in record.runs:
        if len(run.states) < length:
            continue
        places = len(run.states) - length + 1
        batch = run.states.shape[1]
        each = min(max(size // trajectories, 1), places)
        times = torch.arange(each, device=record.device) * places // each
        members = torch.arange(batch, device=record.device)
        parts.append(_windows(_picked(run, (members[:, None] + batch * times).flatten(), length), length))
    return _join(parts) if parts else None


def end_to_end(runs: Sequence[Run]) -> tuple[Tensor, Drive]:
    """Return the states ``(n, r)`` of runs and their drive, laid out a member at a time."""

    def flat(values: Tensor) -> Tensor:
        return values.transpose(0, 1).flatten(0, 1)

    return torch.cat([flat(run.states) for run in runs]), Drive.join([run.drive.map(flat) for run in runs], axis=0)


def _picked(run: Run, chosen: Tensor, length: int) -> Run:
    """Return the windows with the numbers `chosen`, counted a time at a time, as the members of a short run."""
    batch = run.states.shape[1]
    times = chosen // batch + torch.arange(length, device=chosen.device)[:, None]
    members = chosen % batch
    dt = run.dt[times[:-1], members] if isinstance(run.dt, Tensor) else run.dt
    return Run(run.states[times, members], dt, run.drive.map(lambda part: part[times, members]))


def _windows(run: Run, length: int) -> Chunk:
    states = run.states.double()
    times = len(run.states) - length + 1
    if isinstance(run.dt, Tensor) and length > 1:
        dt = torch.stack([run.dt[lag : lag + times].flatten() for lag in range(length - 1)])
    else:
        dt = states.new_full((length - 1, 1), run.dt if isinstance(run.dt, float) else 0.0)

    def positions(values: Tensor) -> tuple[Tensor, ...]:
        return tuple(values[lag : lag + times].flatten(0, 1) for lag in range(length))

    return Chunk(positions(states), dt, run.drive.map(lambda part: torch.stack(positions(part)).double()))


def _join(chunks: list[Chunk]) -> Chunk:
    if len(chunks) == 1:
        return chunks[0]
    states = tuple(torch.cat(position) for position in zip(*(chunk.states for chunk in chunks), strict=True))
    dt = torch.cat([chunk.dt.expand(-1, len(chunk.states[0])) for chunk in chunks], dim=1)
    return Chunk(states, dt, Drive.join([chunk.drive for chunk in chunks]))

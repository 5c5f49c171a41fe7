"""The inputs and the times that a free run meets when it starts within a record."""

import math
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from torch_spopinf.data.record import Record, end_to_end
from torch_spopinf.structure.signals import Drive

GOLDEN = 0.6180339887498949  # positions this far apart resonate with no period


class Replay(NamedTuple):
    """Each member follows the inputs of its own trajectory, and at the end goes round again."""

    history: Tensor  # (length, members, r): where the members start
    dt: float
    tape: Tensor | None  # (n, m): the inputs of all trajectories, end to end
    firsts: Tensor  # (members,): the row of the tape at which each member's loop begins
    places: Tensor  # (members,): how far into the loop its history begins
    loops: Tensor  # (members,): the loop's length
    starts: Tensor | None  # (members,): the time at which the history begins

    @classmethod
    def of(cls, record: Record, members: int, length: int, period: float | None) -> Self:
        """Start from stretches of `length` snapshots all over a record; at rest, if it has none so long."""
        found = min(length, max(len(run.states) for run in record.runs))
        runs = [run for run in record.runs if len(run.states) >= found]
        sizes = torch.tensor(
            [len(run.states) for run in runs for _ in range(run.states.shape[1])], device=record.device
        )
        room = sizes - found + 1
        chosen = (scattered(members, record.device) * room.sum()).long()
        trajectory = torch.searchsorted(room.cumsum(0), chosen, right=True)
        place, origin = chosen - (room.cumsum(0) - room)[trajectory], (sizes.cumsum(0) - sizes)[trajectory]
        states, (tape, times) = end_to_end(runs)
        rows = (torch.arange(length, device=record.device) - (length - found)).clamp(min=0)[:, None]
        loops = _whole_periods((sizes[trajectory] - 1).clamp(min=1), record.dt, period)
        starts = None if times is None else times[origin + place] - (length - found) * record.dt
        # A loop that is cut to whole periods may end before a member's history does, so it is moved up to hold it.
        shift = (place + found - loops).clamp(min=0).minimum(place)
        history = states[origin + place + rows].double()
        return cls(history, record.dt, tape, origin + shift, place - shift - (length - found), loops, starts)

    def drive(self, first: int, rows: int) -> Drive:
        """Return so many rows of inputs from step `first` on, and the time of the first of them."""
        times = None if self.starts is None else (self.starts + first * self.dt)[None]
        if self.tape is None:
            return Drive(None, times)
        steps = torch.arange(first, first + rows, device=self.tape.device)[:, None]
        return Drive(self.tape[self.firsts + (self.places + steps) % self.loops], times)

    def to(self, device: torch.device) -> "Replay":
        parts: list[Any] = [part.to(device) if isinstance(part, Tensor) else part for part in self]
        return Replay(*parts)


def scattered(count: int, device: torch.device) -> Tensor:
    """Return positions in [0, 1) that are spread evenly, however few of them are taken."""
    return torch.arange(count, dtype=torch.float64, device=device) * GOLDEN % 1


def _whole_periods(loops: Tensor, dt: float, period: float | None) -> Tensor:
    """Shorten the loops, so that inputs which follow the season stay in step with it."""
    if period is None:
        return loops
    whole = ((loops.double() * dt / period + math.ulp(1e6)).floor() * (period / dt)).round().long()
    return whole.where(whole > 0, loops)

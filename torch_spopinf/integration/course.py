"""The signals of a run, worked out a block of substeps at a time."""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_spopinf.structure.signals import Drive, Signals


class Course(NamedTuple):
    """The inputs and the start times of an ensemble. An axis of members has length 1 where all of them share it."""

    signals: Signals
    inputs: Tensor | None  # (steps + 1, members, m): row n holds from step n to step n + 1
    starts: Tensor | None  # (members,), float64
    dt: float  # the time between two rows
    members: int

    @classmethod
    def of(cls, signals: Signals, drive: Drive, dt: float, members: int) -> "Course | None":
        """Return the course that starts at the first row of a checked drive, or None for a model without signals."""
        if not signals:
            return None
        starts = None if signals.period is None or drive.times is None else drive.times[0]
        return cls(signals, drive.inputs, starts, dt, members)

    def over(self, first: int, count: int, step: float) -> Tensor:
        """Return the float64 signals ``(count, members, k)`` of substeps of length `step`, from number `first` on."""
        parts = []
        if self.inputs is not None:
            rows = torch.arange(first, first + count, device=self.inputs.device) // round(self.dt / step)
            parts.append(self.inputs[rows].double())
        if self.starts is not None:
            middles = torch.arange(first, first + count, dtype=torch.float64, device=self.starts.device) + 0.5
            parts.append(self.signals.season(self.starts + step * middles[:, None]))
        return torch.cat([part.expand(count, self.members, -1) for part in parts], dim=-1)

    def drive(self, rows: int) -> Drive:
        """Return the inputs and the times of the first so many rows, for every member."""
        inputs = None if self.inputs is None else self.inputs[:rows].expand(rows, self.members, -1)
        if self.starts is None:
            return Drive(inputs)
        elapsed = self.dt * torch.arange(rows, dtype=torch.float64, device=self.starts.device)
        return Drive(inputs, (self.starts + elapsed[:, None]).expand(rows, self.members))

    def after(self, steps: int) -> "Course":
        """Return what is left after so many steps."""
        inputs = None if self.inputs is None else self.inputs[steps:]
        return self._replace(inputs=inputs, starts=None if self.starts is None else self.starts + steps * self.dt)

    def preceded(self, steps: int, inputs: Tensor) -> "Course":
        """Return the course from so many steps earlier, in which it had the inputs ``(steps, members, m)``."""
        joined = None
        if self.inputs is not None:
            later = self.inputs.expand(-1, self.members, -1).to(inputs.dtype)
            joined = torch.cat([inputs.to(later.device), later])
        return self._replace(inputs=joined, starts=None if self.starts is None else self.starts - steps * self.dt)

    def repeated(self, copies: int) -> "Course":
        """Return the course of an ensemble in which each member is followed by its copies."""

        def repeat(values: Tensor | None, axis: int) -> Tensor | None:
            return values if values is None or values.shape[axis] == 1 else values.repeat_interleave(copies, axis)

        return Course(self.signals, repeat(self.inputs, 1), repeat(self.starts, 0), self.dt, self.members * copies)

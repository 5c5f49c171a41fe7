"""The steps of one run: how many, how long, and under which inputs and season."""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_spopinf._devices import running_sum
from torch_spopinf.structure.signals import NO_DRIVE, NO_SIGNALS, Drive, Signals


class Schedule(NamedTuple):
    """A run keeps a snapshot after each of its `steps`, and takes each in so many `substeps`.

    A forecast that keeps only every few of its steps has as many times the substeps, and as many rows of inputs a step.
    """

    steps: int
    substeps: int
    step: float  # the length of one substep
    method: str = "rk4"
    signals: Signals = NO_SIGNALS
    drive: Drive = NO_DRIVE  # the inputs, and the time of the start. An axis of members has length 1 if all share it.
    held: int = 1  # the substeps for which a row of the inputs holds
    uneven: Tensor | None = None  # (steps, members): each member's own length of a substep, in place of `step`

    def under(self, inputs: Tensor | None) -> "Schedule":
        """Return the same steps under other inputs."""
        return self._replace(drive=self.drive._replace(inputs=inputs))

    def step_of(self, first: int, count: int, device: torch.device) -> Tensor:
        """Return the step that each of `count` substeps is in, from number `first` on."""
        return torch.arange(first, first + count, device=device) // self.substeps

    def signals_over(self, first: int, count: int, members: int, parts: int = 1) -> Tensor | None:
        """Return the float64 signals ``(count * parts, members, k)`` of those substeps, each cut into `parts`."""
        if not self.signals:
            return None
        inputs, times = self.drive
        columns = []
        first = first * parts
        count = count * parts
        if inputs is not None:
            columns.append(inputs[torch.arange(first, first + count, device=inputs.device) // (self.held * parts)])
        if times is not None and self.signals.harmonics:
            middles = torch.arange(first, first + count, dtype=torch.float64, device=times.device) + 0.5
            columns.append(self.signals.season(times[0] + self._elapsed(middles / parts)))
        return torch.cat([column.double().expand(count, members, -1) for column in columns], dim=-1)

    def _elapsed(self, substeps: Tensor) -> Tensor:
        """Return the time ``(n, members)`` that ``n`` fractional numbers of substeps take."""
        if self.uneven is None:
            return self.step * substeps[:, None]
        steps = substeps.long() // self.substeps
        before = (running_sum(self.uneven) - self.uneven) * self.substeps
        return before[steps] + (substeps - steps * self.substeps)[:, None] * self.uneven[steps]

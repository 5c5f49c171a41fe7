"""A base model's noise-free flow over one step of a record."""

from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from torch_spopinf._devices import exact_device, moved
from torch_spopinf.data.record import Record
from torch_spopinf.integration.memory import flow
from torch_spopinf.nn.calls.calling import evaluating
from torch_spopinf.nn.models.protocol import advance, compiled_form, schedule_for
from torch_spopinf.nn.models.sde import SDEModule
from torch_spopinf.structure.signals import NO_DRIVE, Drive

PROBES = 4096  # states from which the flow's substeps are chosen


@dataclass(frozen=True)
class Flow:
    """The flow of `base` over `dt`, in `parts` RK4 steps."""

    base: SDEModule
    dt: float
    parts: int

    @classmethod
    def resolving(cls, base: SDEModule, record: Record) -> Self:
        """Return the flow over a record's step, in as many parts as any shard needs."""
        sample = record.sample(max(PROBES // base.sites, 4))
        assert sample is not None
        states = sample.states[0].to(base._like().device)
        parts = base._substeps(states, record.dt, record.input_range, noisy=False)
        return cls(base, record.dt, int(record.gather(record.lowest.new_tensor(parts)).max()))

    def __call__(self, states: Tensor, drive: Drive = NO_DRIVE) -> Tensor:
        """Return where states ``(..., r)`` of any device go under their drive, by the base's fastest stepper."""
        if not states.numel():
            return states
        base = self.base
        like = self.base._like()
        rows = moved(states, like.device).reshape(-1, base.dim)
        (rows,) = base.make_state(rows[None], NO_DRIVE)
        drive = drive.map(lambda part: _as_row(part, states).to(exact_device(like.device)))
        schedule = schedule_for(base, 1, self.dt, self.parts, drive=drive)
        with torch.no_grad():
            compiled = compiled_form(base, len(rows)) is not None
        if compiled and not torch.compiler.is_compiling():
            reached = advance(base, (rows,), schedule, increments=rows.new_zeros(()).expand(self.parts, *rows.shape))
            return reached.path[1].view(states.shape).to(states)
        signals = schedule.signals_over(0, self.parts, len(rows))
        with evaluating(base):
            drift = base._stepped(rows.dtype).drift
            signals = None if signals is None else moved(signals, like.device)
            return flow(drift, rows, self.dt, self.parts, signals).view(states.shape).to(states)


def _as_row(part: Tensor, states: Tensor) -> Tensor:
    """Return inputs or times beside states ``(..., r)`` as the one row of a run from all those states."""
    return part.reshape(1, -1, *part.shape[states.ndim - 1 :])

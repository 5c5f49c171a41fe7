"""A base model's noise-free flow over one step of a record."""

from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from torch_spopinf.data.record import Record
from torch_spopinf.errors import quietly
from torch_spopinf.nn.sde import SDEModule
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
        sample = record.sample(PROBES)
        assert sample is not None
        states = sample.states[0].to(base._like().device)
        parts = base._substeps(states, record.dt, record.input_range, noisy=False)
        return cls(base, record.dt, int(record.gather(record.lowest.new_tensor(parts)).max()))

    def __call__(self, states: Tensor, drive: Drive = NO_DRIVE) -> Tensor:
        """Return where states ``(..., r)`` of any device go under their drive, by the base's fastest stepper."""
        if not states.numel():
            return states
        still, recording = states.new_zeros(()).expand(self.parts, *states.shape), torch.is_grad_enabled()
        driven = drive.at(None).from_start() if self.base.signals else {}
        with quietly():  # an overflow shows as NaN
            path = self.base.simulate(
                states, 1, self.dt, self.parts, increments=still, differentiable=recording, **driven
            )
        return path[1].to(states)

"""Steering a model with memory, through the weights of its term. Its base, noise and guard stay as they are."""

import copy

import torch
from torch import Tensor

from torch_spopinf.analysis.climate import Climate
from torch_spopinf.nn.memory import MemoryModel, advance, past_of
from torch_spopinf.structure.memory import Lags, nudged
from torch_spopinf.tuning.control.controller import nearby, thin_variances

TRAVEL = 0.5  # the standard deviations that the fastest state moves in a round


class MemoryPlant:
    """A round is a whole number of the model's steps."""

    def __init__(self, original: MemoryModel, climate: Climate) -> None:
        assert original.dt is not None
        self.original, self.model, self.climate, self.dt = original, copy.deepcopy(original), climate, original.dt
        self.base = original.weights.detach().double()
        before, after = climate.histories(1024, 2) @ climate.metric
        variances = climate.covariance.diagonal() + thin_variances(climate)
        travel = (after - before).square().mean(0) / variances
        self.steps = max(round(TRAVEL / (float(travel.max().sqrt()) or 1.0)), 1)
        self.interval = self.steps * self.dt
        self.forgetting = min(self.steps**2 * float(travel @ variances / variances.sum()) / 2, 1.0)

    def allowed(self, control: Tensor) -> Tensor:
        return control

    def steer(self, control: Tensor) -> None:
        forcing = control[:, :1] + control[:, 1:] @ self.model.center.to(control)[:, None]
        nudge = self.dt * torch.cat([forcing, control[:, 1:]], dim=1)
        self.model.weights.copy_(nudged(Lags(self.model.dim, self.model.lags), self.base, nudge))

    def start(self, members: int) -> Tensor:
        self.past = self.starts = past_of(self.model, self.climate.histories(members, self.model.history_length))
        return self.past.states[-1].double()

    def advance(self, generator: torch.Generator | None) -> Tensor:
        _, past = advance(self.model, self.past, self.steps, generator)
        self.past = past.where(nearby(self.climate, past.states[-1].double()), self.starts)
        return self.past.states[-1].double()

    def free_run(self, members: int, rounds: int, generator: torch.Generator | None) -> Tensor:
        return self.climate.free_run(self.model, members, rounds, self.steps, generator)

    def recenter(self, control: Tensor) -> None:
        """Every control is allowed: the guard and the base keep the model bounded, whatever the weights."""

    def commit(self, control: Tensor) -> None:
        self.steer(control)
        self.original.weights.copy_(self.model.weights)

"""Steering a model with memory, through the weights of its term. Its base, noise and guard stay as they are."""

import copy

import torch
from torch import Tensor

from torch_spopinf.analysis.climate import Climate
from torch_spopinf.nn.memory import MemoryModel, advance, past_of
from torch_spopinf.structure.memory import Lags, nudged
from torch_spopinf.structure.signals import NO_DRIVE, Drive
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
        self.model.weights.copy_(nudged(Lags(self.model.dim, self.model.lags, self.model.signals), self.base, nudge))

    def start(self, members: int) -> Tensor:
        model, self.done = self.model, 0
        self.replay = self.climate.replay(model, members) if model.signals else None
        history = self.climate.histories(members, model.history_length) if self.replay is None else self.replay.history
        self.past = self.starts = past_of(model, history, drive=self._drive())
        return self.past.states[-1].double()

    def advance(self, generator: torch.Generator | None) -> Tensor:
        _, past = advance(self.model, self.past, self.steps, generator, drive=self._drive())
        self.done += self.steps
        self.past = past.where(nearby(self.climate, past.states[-1].double()), self.starts)
        return self.past.states[-1].double()

    def free_run(self, members: int, rounds: int, generator: torch.Generator | None) -> Tensor:
        return self.climate.free_run(self.model, members, rounds, self.steps, generator)

    def recenter(self, control: Tensor) -> None:
        """Every control is allowed: the guard and the base keep the model bounded, whatever the weights."""

    def commit(self, control: Tensor) -> None:
        self.steer(control)
        self.original.weights.copy_(self.model.weights)

    def _drive(self) -> Drive:
        """Return what drives the next round, from the oldest state of the past on."""
        return NO_DRIVE if self.replay is None else self.replay.drive(self.done, self.model.history_length + self.steps)

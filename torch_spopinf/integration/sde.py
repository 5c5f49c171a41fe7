"""The step of a stochastic differential equation: the drift by Euler's method or RK4, and then the noise."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_spopinf.integration.schedule import Schedule
from torch_spopinf.integration.stepper import State, Stepper
from torch_spopinf.structure.signals import holding

Drift = Callable[..., Tensor]


class Dynamics(NamedTuple):
    """An Itô equation ``da = drift(a) dt + noise(a, dW)`` on states ``(members, r)``.

    If the model has signals, both functions take them as a last argument, ``(members, k)``.
    """

    drift: Drift
    noise: Callable[..., Tensor]
    additive: bool = False  # then the noise ignores the states, and can be applied to many increments at once
    seen: int | None = None  # as in `Stepper`


def euler(drift: Drift, state: Tensor, step: float) -> Tensor:
    return torch.add(state, drift(state), alpha=step)


def rk4(drift: Drift, state: Tensor, step: float) -> Tensor:
    k1 = drift(state)
    k2 = drift(torch.add(state, k1, alpha=step / 2))
    k3 = drift(torch.add(state, k2, alpha=step / 2))
    k4 = drift(torch.add(state, k3, alpha=step))
    return torch.add(state, torch.add(k1 + k4, k2 + k3, alpha=2), alpha=step / 6)


EXPLICIT = {"euler": euler, "rk4": rk4}
METHODS = (*EXPLICIT, "exponential")
STAGES = {"euler": 1, "rk4": 4}


class SDEStepper(Stepper):
    """The state is the snapshot alone. The noise is evaluated where a substep starts, as Itô's integral has it."""

    def __init__(self, schedule: Schedule, dynamics: Dynamics) -> None:
        super().__init__(schedule)
        self.dynamics = dynamics
        self.advance = EXPLICIT[schedule.method]
        self.drift_calls = STAGES[schedule.method]
        self.seen = dynamics.seen

    def prepare(self, increments: Tensor, first: int) -> Sequence[Tensor | None]:
        _, signals = super().prepare(increments, first)
        lengths = self.schedule.uneven
        if lengths is not None:
            lengths = lengths[self.schedule.step_of(first, len(increments), lengths.device), :, None].to(increments)
        if self.dynamics.additive:
            increments = holding(self.dynamics.noise, signals)(None, increments)
        return increments, signals, lengths

    def step(self, state: State, *prepared: Any) -> State:
        (snapshot,) = state
        increment, signals, length = prepared
        drift = holding(self.dynamics.drift, signals)
        if length is None:
            moved = self.advance(drift, snapshot, self.schedule.step)
        else:  # in a time of its own, every member takes a step of 1
            moved = self.advance(lambda points: drift(points) * length, snapshot, 1.0)
        if self.dynamics.additive:  # `prepare` has already applied the noise to the increments
            return (moved + increment,)
        kick = holding(self.dynamics.noise, signals)(snapshot, increment)
        return (moved + kick,)

"""The torch stepper: any drift, any device, differentiable, and no host synchronisation within a run."""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import torch
from torch import Tensor

from torch_spopinf._progress import progress
from torch_spopinf.integration.course import Course
from torch_spopinf.structure.signals import each_step, holding

Drift = Callable[..., Tensor]


class Dynamics(NamedTuple):
    """An Itô equation ``da = drift(a) dt + noise(a, dW)`` on states ``(members, r)``.

    If the model has signals, both functions take them as a last argument, ``(members, k)``.
    """

    drift: Drift
    noise: Callable[..., Tensor]
    additive: bool = False  # then the noise ignores the states, and can be applied to many increments at once


class Schedule(NamedTuple):
    """How a run is stepped."""

    steps: int
    substeps: int
    step: float  # the length of one substep
    method: str
    course: Course | None = None

    def signals(self, first: int, count: int) -> Tensor | None:
        """Return those ``(count, members, k)`` of the substeps from number `first` on; None if there are none."""
        return None if self.course is None else self.course.over(first, count, self.step)


def euler(drift: Drift, state: Tensor, step: float) -> Tensor:
    return torch.add(state, drift(state), alpha=step)


def rk4(drift: Drift, state: Tensor, step: float) -> Tensor:
    k1 = drift(state)
    k2 = drift(torch.add(state, k1, alpha=step / 2))
    k3 = drift(torch.add(state, k2, alpha=step / 2))
    k4 = drift(torch.add(state, k3, alpha=step))
    return torch.add(state, torch.add(k1 + k4, k2 + k3, alpha=2), alpha=step / 6)


METHODS = {"euler": euler, "rk4": rk4}


def run(
    dynamics: Dynamics, start: Tensor, schedule: Schedule, increments: Iterable[Tensor], alive: Tensor | None = None
) -> Tensor:
    """Return the path ``(steps + 1, members, r)`` from `start` under blocks of Wiener increments.

    The noise is evaluated where each substep starts, which is what makes the equation an Itô one. `alive`, a mask
    ``(steps + 1, members)``, holds a member at zero in the steps whose end it does not reach.
    """
    advance, state, path, done = METHODS[schedule.method], start, [start], 0
    with progress("Simulating", schedule.steps, "step") as bar:
        for block in increments:
            signals = schedule.signals(done, len(block))
            block = holding(dynamics.noise, signals)(start, block) if dynamics.additive else block
            for increment, held in zip(block, each_step(signals, len(block)), strict=True):
                if alive is not None:
                    state = state.where(alive[len(path), :, None], 0)
                kick = increment if dynamics.additive else holding(dynamics.noise, held)(state, increment)
                state = advance(holding(dynamics.drift, held), state, schedule.step) + kick
                done += 1
                if done % schedule.substeps == 0:
                    path.append(state)
                    bar.update()
    return torch.stack(path)

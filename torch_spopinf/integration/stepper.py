"""The torch stepper: any drift, any device, differentiable, and no host synchronisation within a run."""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import torch
from torch import Tensor

from torch_spopinf._progress import progress

Drift = Callable[[Tensor], Tensor]


class Dynamics(NamedTuple):
    """An Itô equation ``da = drift(a) dt + noise(a, dW)`` on states ``(members, r)``."""

    drift: Drift
    noise: Callable[[Tensor, Tensor], Tensor]
    additive: bool = False  # then the noise ignores the states, and can be applied to many increments at once


class Schedule(NamedTuple):
    """How a run is stepped."""

    steps: int
    substeps: int
    step: float  # the length of one substep
    method: str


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
            for increment in dynamics.noise(start, block) if dynamics.additive else block:
                if alive is not None:
                    state = state.where(alive[len(path), :, None], 0)
                kick = increment if dynamics.additive else dynamics.noise(state, increment)
                state = advance(dynamics.drift, state, schedule.step) + kick
                done += 1
                if done % schedule.substeps == 0:
                    path.append(state)
                    bar.update()
    return torch.stack(path)

"""The torch stepper: any drift, any device, differentiable, and no host synchronisation within a run."""

from collections.abc import Callable, Iterable
from functools import cache
from itertools import count
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_spopinf._devices import moved
from torch_spopinf._progress import progress
from torch_spopinf.integration.course import Course
from torch_spopinf.structure.signals import each_step, holding

Drift = Callable[..., Tensor]
BLOCK = 4  # substeps in one compiled graph: more would save little, and take longer to compile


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
    fused: bool = False  # whether the torch stepper takes its blocks through `torch.compile`

    @property
    def inputs(self) -> Tensor | None:
        return None if self.course is None else self.course.inputs

    def under(self, inputs: Tensor | None) -> "Schedule":
        """Return the same stepping under other inputs."""
        return self if self.course is None else self._replace(course=self.course._replace(inputs=inputs))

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
    state, path, done = start, [start], 0
    with progress("Simulating", schedule.steps * schedule.substeps, "step") as bar:
        for block in increments:
            signals = schedule.signals(done, len(block))
            signals = None if signals is None else moved(signals, start.device)
            block = holding(dynamics.noise, signals)(start, block) if dynamics.additive else block
            for first, kicks in zip(count(0, BLOCK), block.split(BLOCK)):
                held, masks = (
                    None if signals is None else signals[first : first + BLOCK],
                    surviving(alive, schedule, done, len(kicks)),
                )
                take = fused_if(schedule.fused and len(kicks) == BLOCK and masks is None, _take_substeps)
                reached = take(dynamics, METHODS[schedule.method], schedule.step, state, kicks, held, masks)
                path += reached[(-done - 1) % schedule.substeps :: schedule.substeps]
                state, done = reached[-1], done + len(kicks)
                bar.update(len(kicks))
    return torch.stack(path)


def surviving(alive: Tensor | None, schedule: Schedule, done: int, substeps: int) -> Tensor | None:
    """Return which members ``(substeps, members, 1)`` reach the end of the step that each coming substep is in."""
    if alive is None:
        return None
    return alive[torch.arange(done, done + substeps, device=alive.device) // schedule.substeps + 1, :, None]


def fused_if(wanted: bool, function: Callable[..., Any]) -> Callable[..., Any]:
    """Return a function that takes a block of steps, compiled into one graph if that is `wanted`."""
    return _fused(function) if wanted else function


@cache
def _fused(function: Callable[..., Any]) -> Callable[..., Any]:
    return torch.compile(function, fullgraph=True)


def _take_substeps(
    dynamics: Dynamics,
    advance: Callable[..., Tensor],
    step: float,
    state: Tensor,
    increments: Tensor,
    signals: Tensor | None,
    masks: Tensor | None,
) -> list[Tensor]:
    """Return the state after each increment. Those of an additive noise have been turned into kicks already."""
    reached = []
    for n, (increment, held) in enumerate(zip(increments.unbind(), each_step(signals, len(increments)), strict=True)):
        state = state if masks is None else state.where(masks[n], 0)
        kick = increment if dynamics.additive else holding(dynamics.noise, held)(state, increment)
        state = advance(holding(dynamics.drift, held), state, step) + kick
        reached.append(state)
    return reached

"""The torch stepper of a model with memory."""

from collections.abc import Callable, Iterable, Sequence
from itertools import count
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_spopinf._devices import moved
from torch_spopinf._progress import progress
from torch_spopinf.integration.course import Course
from torch_spopinf.integration.stepper import BLOCK, Drift, Schedule, fused_if, rk4, surviving
from torch_spopinf.structure.memory import Memory
from torch_spopinf.structure.signals import each_step, holding

Corrector = Callable[[Sequence[Tensor], Sequence[Tensor], Any, Tensor | None], tuple[Tensor, Tensor, Any]]
"""From the past states and residuals, a state of its own and the step's signals, gives a change of the term, the log of
a factor on the noise, and its next state."""


class Past(NamedTuple):
    """All that the next step depends on."""

    states: Tensor  # (time, members, r): the last is the present
    residuals: Tensor  # (time - 1, members, r)
    hidden: Any = None  # a corrector's own state: None, or a tensor (members, ...)

    def repeated(self, copies: int) -> "Past":
        """Return the past with each member `copies` times in a row."""
        hidden = None if self.hidden is None else self.hidden.repeat_interleave(copies, 0)
        return Past(self.states.repeat_interleave(copies, 1), self.residuals.repeat_interleave(copies, 1), hidden)

    def detached(self) -> "Past":
        return Past(
            self.states.detach(), self.residuals.detach(), None if self.hidden is None else self.hidden.detach()
        )

    def where(self, kept: Tensor, other: "Past") -> "Past":
        """Return this past for the members in the mask `kept`, and the `other` for the rest."""
        hidden = (
            None
            if self.hidden is None
            else self.hidden.where(
                kept.view(-1, *[1] * (self.hidden.ndim - 1)), 0 if other.hidden is None else other.hidden
            )
        )
        return Past(
            self.states.where(kept[:, None], other.states), self.residuals.where(kept[:, None], other.residuals), hidden
        )


class Recursion(NamedTuple):
    """A base's drift, whose flow over one step takes `parts` RK4 steps; its memory; and a network on top."""

    drift: Drift
    parts: int
    memory: Memory
    corrector: Corrector | None = None


class Driven(NamedTuple):
    """All that the signals do in some steps, none of which depends on the states."""

    in_flow: Tensor  # (n, parts, members, k): the signals of each part of the base's flow
    signals: Tensor  # (n, members, k): those of the whole step, for a corrector
    term: Tensor  # (n, members, r): their share of the memory's term, before any guard
    gain: Tensor  # (n, members, r): the season's factor on the noise

    @classmethod
    def of(cls, memory: Memory, course: Course, parts: int, first: int, count: int) -> "Driven":
        """Work out `count` steps, from row `first` of a course that reaches back as far as the lags."""
        assert memory.input_center is not None and memory.seasonal_noise is not None
        lags = memory.lags
        in_flow = course.over(first * parts, count * parts, course.dt / parts).unflatten(0, (count, parts))
        in_flow = moved(in_flow, memory.weights.device)
        recent = course.over(first - lags.reach, lags.reach + count, course.dt).to(memory.weights)
        term = lags.driven_regressors(recent, memory.input_center) @ memory.weights[:, lags.driven].T
        signals = recent[lags.reach :]
        return cls(in_flow, signals, term, (signals[..., lags.signals.inputs :] @ memory.seasonal_noise.T).exp())

    def at(self, steps: int | slice) -> "Driven":
        return Driven(self.in_flow[steps], self.signals[steps], self.term[steps], self.gain[steps])


def run(
    recursion: Recursion, past: Past, schedule: Schedule, increments: Iterable[Tensor], alive: Tensor | None = None
) -> tuple[Tensor, Past]:
    """Return every `substeps`-th state ``(steps + 1, members, r)`` under blocks of increments, and the last past.

    `alive`, a mask ``(steps + 1, members)``, holds a member at the centre in the steps that it does not survive.
    The schedule's course starts with the oldest state of the `past`.
    """
    states, residuals, hidden = list(past.states), list(past.residuals), past.hidden
    path, done = [states[-1]], 0
    with progress("Simulating", schedule.steps * schedule.substeps, "step") as bar:
        for block in increments:
            driven = None
            if schedule.course is not None:
                driven = Driven.of(
                    recursion.memory, schedule.course, recursion.parts, len(states) - 1 + done, len(block)
                )
            for first, kicks in zip(count(0, BLOCK), (block @ recursion.memory.noise.T).split(BLOCK)):
                held = None if driven is None else driven.at(slice(first, first + BLOCK))
                masks = surviving(alive, schedule, done, len(kicks))
                take = fused_if(schedule.fused and len(kicks) == BLOCK and masks is None, _take_steps)
                reached, states, residuals, hidden = take(
                    recursion, schedule.step, states, residuals, hidden, kicks, masks, held
                )
                path += reached[(-done - 1) % schedule.substeps :: schedule.substeps]
                done += len(kicks)
                bar.update(len(kicks))
    last = torch.stack([*states, *residuals])
    return torch.stack(path), Past(last[: len(states)], last[len(states) :], hidden)


def _take_steps(
    recursion: Recursion,
    dt: float,
    states: list[Tensor],
    residuals: list[Tensor],
    hidden: Any,
    kicks: Tensor,
    masks: Tensor | None,
    driven: Driven | None,
) -> tuple[list[Tensor], list[Tensor], list[Tensor], Any]:
    """Return the state after each kick, and the past after the last."""
    reached = []
    for n, kick in enumerate(kicks.unbind()):
        state = states[-1] if masks is None else states[-1].where(masks[n], recursion.memory.center)
        states = [*states[:-1], state]
        held = None if driven is None else driven.at(n)
        residual, hidden = next_residual(recursion, states, residuals, hidden, kick, held)
        for signals in each_step(None if held is None else held.in_flow, recursion.parts):
            state = rk4(holding(recursion.drift, signals), state, dt / recursion.parts)
        reached.append(state + residual)
        states = [*states[1:], reached[-1]]
        residuals = [*residuals, residual if masks is None else residual.where(masks[n], 0)][1:]
    return reached, states, residuals, hidden


def next_residual(
    recursion: Recursion,
    states: Sequence[Tensor],
    residuals: Sequence[Tensor],
    hidden: Any,
    kick: Tensor,
    driven: Driven | None = None,
) -> tuple[Tensor, Any]:
    """Return what a step adds to the base's flow after a past, and the network's next hidden state."""
    term, log_scale, signals = linear_term(recursion.memory, states, residuals), None, None
    if driven is not None:
        term, kick, signals = term + driven.term, kick * driven.gain, driven.signals
    if recursion.corrector is not None:
        change, log_scale, hidden = recursion.corrector(states, residuals, hidden, signals)
        term = term + change
    return _guarded(recursion.memory, states[-1], term, kick, log_scale), hidden


def linear_term(memory: Memory, states: Sequence[Tensor], residuals: Sequence[Tensor]) -> Tensor:
    """Return the memory's term after past states and residuals ``(members, r)``, before signals and guard."""
    lags = memory.lags
    past = torch.cat([states[-1 - lag] for lag in (0, *lags.steps)], dim=-1) - memory.center.repeat(1 + len(lags.steps))
    regressors = lags.join(torch.ones_like(past[:, :1]), [past], [residuals[-lag] for lag in lags.steps])
    return regressors @ (memory.weights[:, : lags.residuals.stop] if lags.signals else memory.weights).T


def _guarded(memory: Memory, state: Tensor, term: Tensor, kick: Tensor, log_scale: Tensor | None) -> Tensor:
    """Return the residual: the term and the noise, with what was learned about both fading away from the data."""
    if memory.guard is not None:
        presence = memory.guard.presence(state - memory.center)
        term = presence * term.clamp(-memory.guard.cap, memory.guard.cap)
        log_scale = None if log_scale is None else presence * log_scale
    return term + (kick if log_scale is None else kick * log_scale.exp())

"""The torch stepper of a model with memory."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_spopinf._progress import progress
from torch_spopinf.integration.stepper import BLOCK, Drift, Schedule, fused_if, rk4, surviving
from torch_spopinf.structure.memory import Memory

Corrector = Callable[[Sequence[Tensor], Sequence[Tensor], Any], tuple[Tensor, Tensor, Any]]
"""From the past states and residuals and a state of its own, gives a change of the term, the log of a factor on the
noise, and its next state."""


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


def run(
    recursion: Recursion, past: Past, schedule: Schedule, increments: Iterable[Tensor], alive: Tensor | None = None
) -> tuple[Tensor, Past]:
    """Return every `substeps`-th state ``(steps + 1, members, r)`` under blocks of increments, and the last past.

    `alive`, a mask ``(steps + 1, members)``, holds a member at the centre in the steps that it does not survive.
    """
    states, residuals, hidden = list(past.states), list(past.residuals), past.hidden
    path, done = [states[-1]], 0
    with progress("Simulating", schedule.steps * schedule.substeps, "step") as bar:
        for block in increments:
            for kicks in (block @ recursion.memory.noise.T).split(BLOCK):
                masks = surviving(alive, schedule, done, len(kicks))
                take = fused_if(schedule.fused and len(kicks) == BLOCK and masks is None, _take_steps)
                reached, states, residuals, hidden = take(
                    recursion, schedule.step, states, residuals, hidden, kicks, masks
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
) -> tuple[list[Tensor], list[Tensor], list[Tensor], Any]:
    """Return the state after each kick, and the past after the last."""
    reached = []
    for n, kick in enumerate(kicks.unbind()):
        state = states[-1] if masks is None else states[-1].where(masks[n], recursion.memory.center)
        states = [*states[:-1], state]
        residual, hidden = next_residual(recursion, states, residuals, hidden, kick)
        for _ in range(recursion.parts):
            state = rk4(recursion.drift, state, dt / recursion.parts)
        reached.append(state + residual)
        states = [*states[1:], reached[-1]]
        residuals = [*residuals, residual if masks is None else residual.where(masks[n], 0)][1:]
    return reached, states, residuals, hidden


def next_residual(
    recursion: Recursion, states: Sequence[Tensor], residuals: Sequence[Tensor], hidden: Any, kick: Tensor
) -> tuple[Tensor, Any]:
    """Return what a step adds to the base's flow after a past, and the network's next hidden state."""
    term, log_scale = linear_term(recursion.memory, states, residuals), None
    if recursion.corrector is not None:
        change, log_scale, hidden = recursion.corrector(states, residuals, hidden)
        term = term + change
    return _guarded(recursion.memory, states[-1], term, kick, log_scale), hidden


def linear_term(memory: Memory, states: Sequence[Tensor], residuals: Sequence[Tensor]) -> Tensor:
    """Return the memory's term after past states and residuals ``(members, r)``, before any guard."""
    lags = memory.lags
    past = torch.cat([states[-1 - lag] for lag in (0, *lags.steps)], dim=-1) - memory.center.repeat(1 + len(lags.steps))
    regressors = lags.join(torch.ones_like(past[:, :1]), [past], [residuals[-lag] for lag in lags.steps])
    return regressors @ memory.weights.T


def _guarded(memory: Memory, state: Tensor, term: Tensor, kick: Tensor, log_scale: Tensor | None) -> Tensor:
    """Return the residual: the term and the noise, with what was learned about both fading away from the data."""
    if memory.guard is not None:
        presence = memory.guard.presence(state - memory.center)
        term = presence * term.clamp(-memory.guard.cap, memory.guard.cap)
        log_scale = None if log_scale is None else presence * log_scale
    return term + (kick if log_scale is None else kick * log_scale.exp())

"""The step of a model with memory: the base's flow, a term from the recent past, and the noise."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_spopinf._devices import full_precision, moved
from torch_spopinf.integration.schedule import Schedule
from torch_spopinf.integration.sde import STAGES, Drift, rk4
from torch_spopinf.integration.stepper import State, Stepper
from torch_spopinf.structure.lattice import by_site
from torch_spopinf.structure.memory import Memory
from torch_spopinf.structure.signals import each_step, holding

Corrector = Callable[[Sequence[Tensor], Sequence[Tensor], Any, Tensor | None], tuple[Tensor, Tensor, Any]]
"""From the past states and residuals, a state of its own and the step's signals, gives a change of the term, the log of
a factor on the noise, and its next state."""


class Past(NamedTuple):
    """The `State` of a model with memory. Each series is ``(members, time, n)``, and ends a step before the present."""

    snapshot: Tensor
    states: Tensor
    residuals: Tensor  # the base's error in the step that began at each of those states
    inputs: Tensor | None = None
    hidden: Any = None  # a network's own state


class SignalEffects(NamedTuple):
    """All that the signals do to a memory's residual, each ``(..., members, n)``."""

    signals: Tensor  # for a network
    term: Tensor  # their share of the term, before any guard
    gain: Tensor  # the season's factor on the noise

    @classmethod
    def of(cls, memory: Memory, earlier_inputs: Tensor | None, signals: Tensor) -> "SignalEffects":
        """Work out the steps with `signals` ``(n, members, k)``, which follow the inputs of a `Past`."""
        assert memory.input_center is not None and memory.seasonal_noise is not None
        lags = memory.lags
        signals = signals.to(memory.weights)
        earlier = signals.new_zeros(lags.reach, *signals.shape[1:])
        if earlier_inputs is not None and lags.reach:
            inputs = earlier_inputs[:, -lags.reach :].transpose(0, 1)
            earlier = torch.cat([inputs, earlier[..., lags.signals.inputs :]], dim=-1)  # past waves are not used
        regressors = lags.driven_regressors(torch.cat([earlier, signals]), memory.input_center)
        gain = (signals[..., lags.signals.inputs :] @ memory.seasonal_noise.T).exp()
        return cls(signals, regressors @ memory.weights[:, lags.driven].T, gain)


class SiteTerm:
    """How the weights of a `memory` act on the past, and how its noise is shaped. This class is for a single site."""

    def __init__(self, memory: Memory) -> None:
        self.memory = memory

    def linear(self, states: Sequence[Tensor], residuals: Sequence[Tensor]) -> Tensor:
        """Return the term ``(members, r)`` after past states and residuals, without the signals' share."""
        memory = self.memory
        lags = self.memory.lags
        past = torch.cat([states[-1 - lag] for lag in (0, *lags.steps)], dim=-1)
        past = past - memory.center.repeat(1 + len(lags.steps))
        errors = [residuals[-lag] for lag in lags.steps]
        further = [memory.library.features(states[-1 - lag]) for lag in lags.feature_lags] if memory.library else []
        regressors = lags.join(torch.ones_like(past[:, :1]), [past], errors, *further)
        return regressors @ (memory.weights[:, : lags.further.stop] if lags.signals else memory.weights).T

    def kicks(self, increments: Tensor) -> Tensor:
        """Return the noise that Wiener increments ``(..., r)`` make."""
        return increments @ self.memory.noise.T

    def conserved(self, residual: Tensor) -> Tensor:
        """Return all that a step adds, less whatever would break a conservation law of the base."""
        return residual


class MemoryStepper(Stepper):
    """Steps a base's `drift`, whose flow takes `parts` RK4 steps, with its memory's `term` and any network on top."""

    def __init__(
        self, schedule: Schedule, drift: Drift, parts: int, term: SiteTerm, corrector: Corrector | None
    ) -> None:
        super().__init__(schedule)
        self.drift = drift
        self.parts = parts
        self.term = term
        self.corrector = corrector
        self.drift_calls = parts * STAGES["rk4"]

    def prepare(self, increments: Tensor, first: int) -> Sequence[Tensor | None]:
        _, signals = super().prepare(increments, first)
        in_flow = flow_signals(self.schedule, first, len(increments), increments.shape[1], self.parts)
        with full_precision(increments.device):
            kicks = self.term.kicks(increments)
        return kicks, signals, None if in_flow is None else moved(in_flow, increments.device)

    def step(self, state: State, *prepared: Any) -> State:
        snapshot, states, residuals, inputs, hidden = state
        kick, signals, in_flow = prepared
        effects = None
        with full_precision(snapshot.device):
            if signals is not None:
                of_one_step = SignalEffects.of(self.term.memory, inputs, signals[None])
                effects = SignalEffects(*[part[0] for part in of_one_step])
                inputs = None if inputs is None else shifted(inputs, effects.signals[:, None, : inputs.shape[2]])
            residual, hidden = next_residual(
                self.term, self.corrector, [*states.unbind(1), snapshot], residuals.unbind(1), hidden, kick, effects
            )
            reached = flow(self.drift, snapshot, self.schedule.step, self.parts, in_flow) + residual
        return reached, shifted(states, snapshot[:, None]), shifted(residuals, residual[:, None]), inputs, hidden


def flow(drift: Drift, states: Tensor, dt: float, parts: int, signals: Tensor | None) -> Tensor:
    """Return where a drift takes states ``(n, r)`` in a time `dt`, under signals ``(parts, n, k)``."""
    for held in each_step(signals, parts):
        states = rk4(holding(drift, held), states, dt / parts)
    return states


def flow_signals(schedule: Schedule, first: int, count: int, members: int, parts: int) -> Tensor | None:
    """Return those of each part of the base's flow, ``(count, parts, members, k)``."""
    signals = schedule.signals_over(first, count, members, parts)
    return None if signals is None else signals.unflatten(0, (count, parts))


def shifted(series: Tensor, newer: Tensor) -> Tensor:
    """Return a series ``(members, time, n)`` of the same length that ends in the `newer` one."""
    return torch.cat([series, newer], dim=1)[:, newer.shape[1] :]


def next_residual(
    site_term: SiteTerm,
    corrector: Corrector | None,
    states: Sequence[Tensor],
    residuals: Sequence[Tensor],
    hidden: Any,
    kick: Tensor,
    effects: SignalEffects | None,
) -> tuple[Tensor, Any]:
    """Return what a step adds to the base's flow after past states and residuals, and the network's next state."""
    term = site_term.linear(states, residuals)
    log_scale = None
    signals = None
    if effects is not None:
        term = term + effects.term
        kick = kick * effects.gain
        signals = effects.signals
    if corrector is not None:
        change, log_scale, hidden = corrector(states, residuals, hidden, signals)
        term = term + change
    if site_term.memory.guard is not None:
        term, log_scale = _guarded(site_term.memory, states[-1], term, log_scale)
    if log_scale is not None:
        kick = kick * log_scale.exp()
    return site_term.conserved(term + kick), hidden


def _guarded(memory: Memory, snapshot: Tensor, term: Tensor, log_scale: Tensor | None) -> tuple[Tensor, Tensor | None]:
    """Cap the term, and let it and a network's factor on the noise fade at each site that is far from the data."""
    assert memory.guard is not None
    channels = memory.lags.dim
    cap = memory.guard.cap
    taper = memory.guard.taper(by_site(snapshot, channels) - memory.center)
    term = (taper * by_site(term, channels).clamp(-cap, cap)).mT.flatten(1)
    if log_scale is not None:
        log_scale = (taper * by_site(log_scale, channels)).mT.flatten(1)
    return term, log_scale

"""Stepping an ensemble between analyses, and drawing one from the model's climate."""

import math
from functools import cache

import torch
from torch import Tensor

from torch_spopinf.assimilation.draws import balanced_draws, normal
from torch_spopinf.assimilation.observations import Observations
from torch_spopinf.integration.forms import Bounds
from torch_spopinf.integration.simulation import integrate
from torch_spopinf.integration.stepper import State, run, where
from torch_spopinf.integration.substeps import Stepping
from torch_spopinf.nn.models.model import Model
from torch_spopinf.nn.models.protocol import advance, equation_of, schedule_for, stepping_for
from torch_spopinf.structure.signals import Drive

NUDGE = 0.05  # of the starting state's size, by which the members first differ
SHORTEST, LONGEST = 64, 8192  # steps in the last round of a spin-up
SETTLED = 1.2  # the growth of the members' variance and energy in a round, below which it is the last
TOO_WIDE = 4.0  # times the observations' variance, above which members that still draw together are given more time
UNBOUNDED = 1e3  # times the size of the start or of the observations, from which a spin-up is taken to diverge
ESCAPED = 100.0  # times the climate's reach, likewise for a member of the filter
MOST_SUBSTEPS = 256  # a spin-up that needs more is diverging


class Propagator:
    """Takes ensembles of a model along the rows of a record, with gradients if they are enabled.

    Attributes:
        diverged: How often a member has diverged, and been replaced by its like among the `spares`.
    """

    def __init__(
        self, model: Model, observed: Observations, stepping: Stepping, generator: torch.Generator | None, spares: State
    ) -> None:
        self.schedule = schedule_for(model, 1, observed.dt, stepping.substeps, stepping.method)
        self.drive, self.dt = observed.drive, observed.dt
        self.generator, self.spares, self.diverged = generator, spares, 0
        center = spares[0].mean(0)
        size = torch.maximum((spares[0] - center).abs().amax(), center.abs().amax())
        self.bounds = Bounds(center, ESCAPED * float(size) or math.inf)
        self.equation = equation_of(model, spares[0])
        if not model.signals:  # then a schedule is only numbers, and few of them differ
            self.equation = self.equation._replace(make_stepper=cache(self.equation.make_stepper))

    def __call__(self, state: State, past: Tensor, row: int, steps: int) -> tuple[Tensor, State]:
        """Return the snapshots ``(members, steps, r)`` from a row on, and the state that follows them.

        Args:
            state: The ensemble at that row.
            past: The earlier snapshots that later analyses will update too.
            row: The number of the row in the observations.
            steps: The number of steps to take.
        """
        schedule = self.schedule._replace(steps=steps, drive=self.drive.after(row, self.dt))
        draws = balanced_draws(steps * schedule.substeps, (state[0], past, *state[1:]), self.generator)
        increments = math.sqrt(schedule.step) * draws
        if torch.is_grad_enabled():  # a kernel's last state would carry no gradient
            path, state = run(self.equation.make_stepper(schedule), state, [increments])
            alive = self.bounds.hold(path[-1])
        else:
            path, lifetimes, state = integrate(self.equation, state, schedule, None, increments, self.bounds)
            alive = lifetimes > steps
        if not alive.all():
            self.diverged += int((~alive).sum())
            path, state = path.where(alive[:, None], self.spares[0]), where(alive, state, self.spares)
        return path[:-1].transpose(0, 1), state


@torch.no_grad()
def climate_of(model: Model, observed: Observations, members: int, generator: torch.Generator | None) -> State:
    """Return members that have run freely up to the first row, in rounds of doubling length until they stop spreading.

    Each member takes a random half of the rounds, which scatters the phases of a cycle, and then all take one more. One
    that diverges stays where it was.
    """
    like, known = observed.values, model.initial_state
    start = like.new_zeros(model.dim) if known is None else known.to(like)
    size = float(start.square().mean().sqrt()) or float(like.square().nanmean().sqrt()) or 1.0
    # A state's size says little about its variation, as with a pressure in pascals, but the observations do.
    variation = (like - like.nanmean(0)).square().nanmean(0).nan_to_num()
    nudges = (NUDGE * start.abs().clamp(min=NUDGE * size)).clamp(max=float(variation.max().sqrt()) or math.inf)
    states = start + nudges * normal((members, model.dim), start, generator)

    def later(state: State, steps: int) -> State:
        method, substeps = stepping_for(model, state[0], observed.dt)
        drive = _replayed(observed, members, steps, generator)
        schedule = schedule_for(model, steps, observed.dt, min(substeps, MOST_SUBSTEPS), method, drive, every=steps)
        rollout = advance(model, state, schedule, generator, bounds=Bounds(start, UNBOUNDED * size))
        return where(rollout.lifetimes > 1, rollout.state, state)

    def has_settled(before: State, after: State) -> bool:
        if (_sizes(after) > SETTLED * _sizes(before)).any():
            return False
        is_shrinking = SETTLED * _sizes(after)[0] < _sizes(before)[0]
        spread = observed.sensors.read(after[0].double()).var(0).sum()
        return not (is_shrinking and spread > TOO_WIDE * variation.sum())

    state, steps = model.make_state_at(states, _replayed(observed, members, 0, generator), observed.dt), 1
    while True:
        moved, chosen = later(state, steps), torch.rand(members, generator=generator, device=like.device) < 0.5
        if steps >= LONGEST or (steps >= SHORTEST and has_settled(state, moved)):
            return later(moved, steps)
        state, steps = where(chosen, moved, state), 2 * steps


def _sizes(state: State) -> Tensor:
    return torch.stack([state[0].var(0).sum(), state[0].square().mean()])


def _replayed(observed: Observations, members: int, steps: int, generator: torch.Generator | None) -> Drive:
    """Return the drive of so many steps before the first row. Each member gets the record's inputs from elsewhere."""
    inputs, times = observed.drive
    if inputs is not None:
        shifts = torch.randint(len(inputs), (members,), generator=generator, device=inputs.device)
        inputs = inputs[(torch.arange(steps + 1, device=inputs.device)[:, None] + shifts) % len(inputs), 0]
    return Drive(inputs, None if times is None else times - steps * observed.dt)

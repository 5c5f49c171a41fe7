"""The one long-run check: a free run of a model beside the settled part of a record."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torch_spopinf._tensors import until_first_false
from torch_spopinf.analysis.climate import Climate, ClimateErrors
from torch_spopinf.analysis.replay import Replay
from torch_spopinf.analysis.tails import Tails
from torch_spopinf.data.splitting import thinned
from torch_spopinf.errors import quietly
from torch_spopinf.integration.brownian import Seed
from torch_spopinf.integration.substeps import COSTLY, LEEWAY
from torch_spopinf.nn.models.flows import Flow
from torch_spopinf.nn.models.model import Model
from torch_spopinf.nn.models.protocol import has_kernel, stepping_for
from torch_spopinf.nn.models.sde import SDEModule
from torch_spopinf.nn.models.work import affordable_steps
from torch_spopinf.structure.lattice import as_site_rows

FEWEST_STEPS, MOST_STEPS = 500, 20_000  # in the climate's strides, for the costliest model and for the cheapest
MEMBERS, HURRIED_MEMBERS = 16, 64  # a run that is cut short has more, which a torch loop steps almost as fast
SPIN_UP = 5  # the first of so many parts of a run is not compared, since it remembers its start
SITES = 512  # in all the members together, beyond which more members add little
SITE_WORK = 4000  # the multiplications that one site's substep takes as long as, in the torch loop
LOOP_SUBSTEPS = 10_000  # for a model that no kernel runs, which takes some seconds for them
LATTICE_WORK = 1.2e11  # in the whole run of a lattice that no kernel steps, as `drift_work` counts it
WORK, OVERHEAD = 5e8, 1000  # multiplications: in one member's run, and in any substep beside its drift


class LongRun(NamedTuple):
    """A free run, and how it differs from the record.

    Attributes:
        paths: ``(time, members, r)`` every `dt`, and NaN once a member has diverged.
        spin_up: The number of snapshots that are not compared.
        scatter: The standard deviation of the members' variances, over the record's variance.
    """

    paths: Tensor
    dt: float
    spin_up: int
    errors: ClimateErrors
    scatter: float

    def tails(self, climate: Climate) -> Tails | None:
        """Compare the run's extreme values with the record's, state by state or on a lattice channel by channel."""
        channels = len(climate.metric)
        states = self.paths[self.spin_up :].flatten(0, 1)
        return Tails.of(as_site_rows(states, channels), as_site_rows(climate.states, channels))


class FreeRun:
    """How members start all over a record and run on under its inputs, by `stride` of its steps at a time.

    A discrete-time model takes `every` one of those steps. Any other takes the stride as one, under the mean inputs.
    """

    def __init__(self, model: Model, climate: Climate, stride: int) -> None:
        self.model, self.climate = model, climate
        self.every, self.thinning = (stride, 1) if model.discrete_time else (1, stride)
        self.dt = self.thinning * climate.settled.dt
        self.method, self.substeps = "rk4", model.suggest_substeps(climate.states, self.dt)
        if self.substeps > COSTLY:
            # Too few substeps for the noise only blur the variance, but too few for the drift blow a stable model up.
            self.substeps = max(self._stable_substeps(), COSTLY)
        if self.substeps > COSTLY and (stepping := stepping_for(model, climate.states, self.dt)).method != "rk4":
            self.method, self.substeps = stepping

    def _stable_substeps(self) -> int:
        if not isinstance(self.model, SDEModule):
            return self.substeps
        parts = Flow.resolving(self.model, self.climate.settled).parts * self.thinning
        return parts if self.model.lattice else math.ceil(parts / LEEWAY)

    def starts(self, members: int) -> Replay:
        settled = self.climate.settled
        coarse = thinned(settled, self.thinning)
        replay = Replay.of(coarse if coarse.runs else settled, members, self.model.history_length, self.model.period)
        return replay._replace(dt=self.dt).to(self.climate.states.device)

    def paths(self, replay: Replay, strides: int, seed: Seed) -> Tensor:
        """Return ``(strides + 1, members, r)``."""
        steps = strides * self.every
        driven = replay.drive(0, len(replay.history) + steps).from_start() if self.model.signals else {}
        paths = self.model.forecast(
            replay.history,
            steps,
            1,
            dt=self.dt,
            seed=seed,
            substeps=self.substeps,
            method=self.method,
            every=self.every,
            **driven,
        )
        return paths[:, :, 0]


def _drift_work(model: Model) -> int:
    return 2 * model.dim**3 if model.lattice is None else SITE_WORK * model.dim


@torch.no_grad()
def long_run(model: Model, climate: Climate, seed: Seed, most_substeps: float = torch.inf) -> LongRun:
    """Run a model freely, for at most so many substeps. Every model gets the same starts and, by the seed, noise."""
    run = FreeRun(model, climate, climate.stride)
    cost = run.substeps * run.every
    affordable = int(WORK / (cost * (_drift_work(model) + OVERHEAD)))
    steps, members = min(max(affordable, FEWEST_STEPS), MOST_STEPS), MEMBERS
    if run.substeps > COSTLY:  # a stiff model gets a shorter run for the same work
        steps = max(steps * COSTLY // run.substeps, FEWEST_STEPS // SPIN_UP)
    if most_substeps == torch.inf and (run.method == "exponential" or not has_kernel(model)):
        most_substeps = max(LOOP_SUBSTEPS, FEWEST_STEPS * cost)
    if steps * cost > most_substeps:
        steps, members = max(int(most_substeps / cost), SPIN_UP), HURRIED_MEMBERS
    members = min(members, max(SITES // model.sites, 2))
    steps = int(min(steps, max(affordable_steps(model, members, run.substeps, LATTICE_WORK) / run.every, 4 * SPIN_UP)))
    with quietly():  # the errors tell of a divergence
        paths = run.paths(run.starts(members), steps, seed)
    paths = paths.where(until_first_false(climate.holds(paths))[..., None], torch.nan)
    spin_up = steps // SPIN_UP + 1
    variances = (climate.in_metric(paths[spin_up:]) - climate.mean).square().sum(-1).mean((0, 2))
    scatter = 0.0 if model.inputs else float(variances.std()) / climate.variance  # inputs set the members apart
    return LongRun(paths, run.dt * run.every, spin_up, climate.errors(paths[spin_up:]), scatter)

"""What a run trains on unless it is told: the likelihood of one step, and then forecasts with the climate held.

Neither is safe alone. One step is cheap and pins down the drift, but it understates the noise and does nothing for the
long run. It even misleads a memory's network, which can gain over a nat a state and step by it and forecast worse.
"""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_spopinf.analysis.climate import Climate
from torch_spopinf.data.record import Record
from torch_spopinf.integration.substeps import Stepping
from torch_spopinf.nn.calls.calling import evaluating
from torch_spopinf.nn.models.base_layer import find_layer
from torch_spopinf.nn.models.flows import Flow
from torch_spopinf.nn.models.model import Model
from torch_spopinf.nn.models.protocol import compiled_form, stepping_for
from torch_spopinf.nn.models.work import affordable_steps
from torch_spopinf.training.datamodule import TrajectoryDataModule
from torch_spopinf.training.losses import EnergyScore, Likelihood, LongRunStatistics, observation_sigma
from torch_spopinf.training.objective import MEMORY_STARTS, Objective, default_scheme
from torch_spopinf.training.windows import DrivenWindows, Windows
from torch_spopinf.tuning.controller import ALIKE

STATISTICS_WEIGHT = 0.2  # enough to stop a drift; with more, the ensemble's noise drowns the forecasts' gradient
STARTS, MEMBERS = 64, 128  # of the forecasts, and of the statistics loss
ENSEMBLE = 4  # members of each forecast
ROLLOUT_WORK = 2e9  # in the forward pass of one training step, as `drift_work` counts it
THINNING = 4  # for a network that no kernel runs, on a CPU
STRIDES = 10  # the horizon, in the climate's strides: two or three times the states' memory
COARSE_HORIZON = 4  # steps, where two lose half the correlation; longer leads would add nothing but noise
LONGEST_HORIZON = 40  # steps or substeps, since the cost of a training step grows with them
HORIZONS_IN_RECORD = 40  # so that the default validation part holds several
HORIZONS_IN_RUN = 3  # so that most of the longest trajectory can start a forecast


class Rollouts(NamedTuple):
    """Those of the last stage. With a `horizon` of 0 there are none, and with no `members` no statistics loss."""

    horizon: int
    substeps: int = 1
    starts: int = MEMORY_STARTS
    members: int = MEMBERS
    method: str = "rk4"


class Stages(Objective):
    """Its terms are those of the last stage, which also validate the first. A discrete-time model has only the last.

    Args:
        scheme: That of a memory's closed-form fit, if the user has named one.
        automatic: Whether the rollouts are to suit the record and the model in more than their horizon.
    """

    def __init__(self, model: Model, scheme: str | None, automatic: bool) -> None:
        super().__init__("energy_score", scheme, model)
        self.automatic = automatic
        self.suited = not automatic
        self._use(Rollouts(STRIDES if model.discrete_time else 0, members=0 if model.inputs else MEMBERS), model)

    def choose_horizon(self, model: Model, data: TrajectoryDataModule, testing: bool = False) -> None:
        scored = [part for part in (data._split.held_out, data._test if testing else None) if part is not None]
        horizon = _horizon(model, data.record, scored, (data.window or math.inf) - model.history_length)
        self._use(self.rollouts._replace(horizon=horizon), model)
        self.suited = not self.automatic
        data.setup()

    def suit(self, model: Model, record: Record) -> None:
        """Choose the scheme and the size of the rollouts. All shards agree on them."""
        if self.suited:
            return
        climate = Climate.of(replace(record, sharded=False), model)
        horizon = self.rollouts.horizon
        stepping = _stepping(model, record, climate, horizon) if self.has_two_stages else Stepping("rk4", 1)

        # The statistics loss needs a run without end, which inputs cannot drive. Its target is the whole record's
        # statistics, which an opening transient would spoil.
        has_no_transient = climate.settled.count() == record.count()
        holds_statistics = _least(record, not model.inputs and climate.stationary and has_no_transient)

        # A slow model takes fewer members. So does a lattice, since each of its members holds many sites.
        thinning = THINNING if _is_slow(model) else 1
        thinning = min(max(thinning, model.sites // ALIKE), STARTS // 2)
        members = MEMBERS // thinning if holds_statistics else 0

        self.scheme = default_scheme(model)
        self.suited = True
        rollouts = Rollouts(horizon, stepping.substeps, STARTS // thinning, members, stepping.method)
        self._use(_affordable(model, rollouts), model)

    def rest(self, model: Model) -> None:
        self._use(self.rollouts if model.discrete_time else self.rollouts._replace(horizon=0), model)

    def first_stage(self, model: Model, batch: Windows) -> dict[str, Tensor]:
        if observation_sigma(model) is not None:  # which the likelihood would take for the model's own noise
            return self(model, batch)
        return {"loss": Likelihood(self.scheme)(model, _one_transition(batch))}

    def run_state(self) -> dict[str, Any] | None:
        ensemble = next((part.ensemble() for part in self.parts if isinstance(part, LongRunStatistics)), None)
        return (
            {"scheme": self.scheme, "rollouts": list(self.rollouts), "ensemble": ensemble} if self.automatic else None
        )

    def resume(self, model: Model, state: dict[str, Any] | None, running: bool) -> None:
        if state is None or not self.automatic:
            return
        saved = Rollouts(*state["rollouts"])
        self.scheme = state["scheme"]
        self.suited = True
        self._use(saved._replace(horizon=self.rollouts.horizon) if running else saved, model)  # its windows are cut
        for part in self.parts:
            if isinstance(part, LongRunStatistics):
                part.go_on_from(state["ensemble"])
        if not running:
            self.rest(model)

    def _use(self, rollouts: Rollouts, model: Model) -> None:
        """Make the terms of the loss those for these rollouts."""
        self.rollouts = rollouts
        horizon = rollouts.horizon
        stepping: dict[str, Any] = {"method": rollouts.method, "substeps": rollouts.substeps}
        terms: dict[Any, float] = {}
        if not horizon:
            terms[Likelihood(self.scheme)] = 1.0
        else:
            terms[EnergyScore(horizon, ENSEMBLE, starts=rollouts.starts, log=True, **stepping)] = 1.0
            if rollouts.members:
                terms[LongRunStatistics(horizon, rollouts.members, steer_only=True, **stepping)] = STATISTICS_WEIGHT
        self.set_terms(terms.items())
        self.has_two_stages = horizon > 0 and not model.discrete_time


def _horizon(model: Model, record: Record, scored: list[Record], most: float) -> int:
    """Return how many steps ahead a network is taught to look, or 0 for the likelihood alone.

    Windows must fit into the `scored` parts too, and must not leave out most of a record with many gaps.
    """
    climate = Climate.of(replace(record, sharded=False), model)
    if model.inputs or climate.remembers(2):
        wanted = min(STRIDES * climate.stride, LONGEST_HORIZON)
    else:
        wanted = COARSE_HORIZON
    shortest_part = min(max(part.lengths, default=0) for part in [record, *scored])
    horizon = int(min(wanted, shortest_part // HORIZONS_IN_RUN, record.count() // HORIZONS_IN_RECORD, most))
    while 2 * record.count(horizon + 1) < record.count():  # half of the transitions must still start a window
        horizon -= 1
    horizon = _least(record, horizon)
    if model.discrete_time:
        return max(horizon, 1)
    # A rollout of one step adds nothing to the likelihood, so the stage on forecasts is then skipped.
    return horizon if horizon > 1 else 0


def _stepping(model: Model, record: Record, climate: Climate, horizon: int) -> Stepping:
    """Return the method of a forecast, and its substeps if they are affordable. The drift gets as many as it needs."""
    method, substeps = stepping_for(model, climate.states, record.dt)
    if _least(record, method == "exponential"):
        return Stepping(method, _least(record, substeps))
    layer = find_layer(model)
    needed = 1 if layer is None else Flow.resolving(layer, record).parts
    affordable = min(model.suggest_substeps(climate.states, record.dt), LONGEST_HORIZON // horizon)
    return Stepping("rk4", _least(record, max(affordable, needed)))


def _affordable(model: Model, rollouts: Rollouts) -> Rollouts:
    """Cut the rollouts of a costly model on a lattice down to the work that a training step may take on a CPU.

    The statistics loss goes first, then all but one start, and then the longer leads.
    """
    if next(model.parameters()).device.type != "cpu" or not rollouts.horizon:
        return rollouts

    def steps_for(members: int) -> float:
        return affordable_steps(model, members, rollouts.substeps, ROLLOUT_WORK)

    if steps_for(ENSEMBLE * rollouts.starts + rollouts.members) >= rollouts.horizon:
        return rollouts
    starts = rollouts.starts
    while starts > 1 and steps_for(ENSEMBLE * starts) < rollouts.horizon:
        starts //= 2
    horizon = min(max(int(steps_for(ENSEMBLE * starts)), 2), rollouts.horizon)
    return rollouts._replace(horizon=horizon, starts=starts, members=0)


def _is_slow(model: Model) -> bool:
    with evaluating(model):
        return next(model.parameters()).device.type == "cpu" and bool(model.named_parts()) and not compiled_form(model)


def _least(record: Record, number: int) -> int:
    """Return the least of the processes' numbers, so that all shards agree."""
    return int(record.gather(record.lowest.new_tensor(number)).min())


def _one_transition(batch: Windows) -> Windows:
    """Return one transition of each window. Their places vary, so that the ends of the trajectories are used too."""
    columns = torch.arange(batch.dt.shape[1], device=batch.dt.device)
    first = columns % len(batch.dt)
    rows = torch.stack([first, first + 1])
    fields = batch.states[rows, columns], batch.dt[first, columns][None], batch.mean, batch.covariance
    return DrivenWindows(*fields, batch.drive.at(rows, columns))

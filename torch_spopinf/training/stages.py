"""What a run trains on unless it is told: the likelihood of one step, and then forecasts with the climate held.

Neither is safe alone. One step is cheap and pins down the drift, but it understates the noise and does nothing for the
long run. It even misleads a memory's network, which can gain over a nat a state and step by it and forecast worse.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple, Self

import torch

from torch_spopinf.analysis.climate import Climate
from torch_spopinf.data.record import Record
from torch_spopinf.nn.calls.calling import evaluating
from torch_spopinf.nn.models.flows import Flow
from torch_spopinf.nn.models.layer import find_layer
from torch_spopinf.nn.models.model import Model
from torch_spopinf.nn.models.protocol import compiled_form
from torch_spopinf.training.losses import EnergyScore, LongRunStatistics, observation_sigma
from torch_spopinf.training.objective import STARTS, Objective, default_scheme
from torch_spopinf.training.optimization import decay
from torch_spopinf.training.windows import DrivenWindows, Windows

LIKELIHOOD_SHARE = 0.7  # of the steps
ENDLESS = 1000  # the steps of which that share is taken, in a run with no set end
LATER_RATE = 0.3  # of the learning rate, since the gradient of forecasts is the noisier
SLACK = 0.01  # in the log of the energy score: about the noise of a validation
STATISTICS_WEIGHT = 0.2  # enough to stop a drift; with more, the ensemble's noise drowns the forecasts' gradient
MEMBERS = 128  # of the statistics loss
THINNING = 4  # for a network that no kernel runs, on a CPU
STRIDES = 10  # the horizon, in the climate's strides: two or three times the states' memory
COARSE_HORIZON = 4  # steps, where two lose half the correlation; longer leads would add nothing but noise
LONGEST_HORIZON = 40  # steps or substeps, since the cost of a training step grows with them
HORIZONS_IN_RECORD = 40  # so that the default validation part holds several
HORIZONS_IN_RUN = 3  # so that most of the longest trajectory can start a forecast


class Stages(NamedTuple):
    """The settings of default training that follow from the record and the closed-form fit. A checkpoint holds them.

    Attributes:
        horizon: That of the forecasts, or 0 if the record allows none.
        steers: Whether the record has a climate for the statistics loss to hold.
        thinning: By how much the ensembles are smaller than they could be.
    """

    horizon: int
    scheme: str | None = None
    substeps: int = 1
    steers: bool = False
    thinning: int = 1

    def at_rest(self, model: Model) -> Self:
        """Return the settings between runs, when an SDE asks for no longer windows than any record has."""
        return self._replace(horizon=(self.horizon or STRIDES) if model.discrete_time else 0)

    def suited_to(self, model: Model, record: Record) -> Self:
        """Return the rest of the settings for a model whose closed-form part is fitted. All shards agree on them."""
        climate, substeps = Climate.of(replace(record, sharded=False), model), 1
        if self.horizon and not model.discrete_time:
            layer = find_layer(model)
            stable = 1 if layer is None else Flow.resolving(layer, record).parts
            substeps = min(model.suggest_substeps(climate.states, record.dt), LONGEST_HORIZON // self.horizon)
            substeps = max(substeps, stable)
        # Inputs end with a window, and a batch has the statistics of the whole record, with any transient.
        steers = not model.inputs and climate.is_shown and climate.settled.count() == record.count()
        substeps, steers = _least(record, substeps), bool(_least(record, steers))
        with evaluating(model):
            on_cpu = next(model.parameters()).device.type == "cpu"
            slow = on_cpu and bool(model.named_parts()) and compiled_form(model) is None
        return type(self)(self.horizon, default_scheme(model), substeps, steers, THINNING if slow else 1)

    def objective(self, model: Model) -> Objective:
        """Return that of the last stage, which also validates every stage."""
        if not self.horizon:
            return Objective("likelihood", self.scheme, model)
        forecasts = EnergyScore(self.horizon, starts=STARTS // self.thinning, substeps=self.substeps, log=True)
        statistics = LongRunStatistics(self.horizon, MEMBERS // self.thinning, substeps=self.substeps, steer_only=True)
        return Objective({forecasts: 1.0, statistics: STATISTICS_WEIGHT * self.steers}, self.scheme, model)

    def opening(self, model: Model) -> Callable[[Model, Windows], dict[str, Any]] | None:
        """Return the objective of the first stage, unless it is the last one's.

        The likelihood would take any observation noise for the model's own.
        """
        if not self.has_two(model) or observation_sigma(model) is not None:
            return None
        likelihood = Objective("likelihood", self.scheme, model)
        return lambda model, batch: likelihood(model, _one_transition(batch))

    def has_two(self, model: Model) -> bool:
        return self.horizon > 0 and not model.discrete_time

    def switch(self, model: Model, total: float) -> int:
        """Return the step at which the last stage begins, in a run of `total` steps."""
        return round(LIKELIHOOD_SHARE * (total if 0 < total < math.inf else ENDLESS)) if self.has_two(model) else 0

    def rates(self, model: Model, total: float) -> Callable[[int], float]:
        """Return the learning rate's factor at each step. Each stage has a rise and a decay of its own."""
        if not (switch := self.switch(model, total)):
            return decay(total)
        first, last = decay(switch), decay(total - switch)
        return lambda step: first(step) if step < switch else LATER_RATE * last(step - switch)


def default_horizon(model: Model, record: Record, scored: list[Record], most: float) -> int:
    """Return how many steps ahead a network is taught to look, or 0 for the likelihood alone. All shards agree on it.

    Windows must fit into the `scored` parts too, and must not leave out most of a record with many gaps.
    """
    climate = Climate.of(replace(record, sharded=False), model)
    wanted = min(STRIDES * climate.stride, LONGEST_HORIZON) if model.inputs or climate.remembers(2) else COARSE_HORIZON
    room = min(max((len(run.states) for run in part.runs), default=0) for part in [record, *scored]) // HORIZONS_IN_RUN
    horizon = int(min(wanted, room, record.count() // HORIZONS_IN_RECORD, most))
    while 2 * record.count(horizon + 1) < record.count():
        horizon -= 1
    horizon = _least(record, horizon)
    return max(horizon, 1) if model.discrete_time else horizon if horizon > 1 else 0


def _least(record: Record, number: int) -> int:
    return int(record.gather(record.lowest.new_tensor(number)).min())


def _one_transition(batch: Windows) -> Windows:
    """Return one transition of each window. Their places vary, so that the ends of the trajectories are used too."""
    columns = torch.arange(batch.dt.shape[1], device=batch.dt.device)
    first = columns % len(batch.dt)
    rows = torch.stack([first, first + 1])
    fields = batch.states[rows, columns], batch.dt[first, columns][None], batch.mean, batch.covariance
    return DrivenWindows(*fields, batch.drive.at(rows, columns))

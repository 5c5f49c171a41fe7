"""The long-run comparison: a free run of a model beside the settled part of a record."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torch_spopinf.analysis.climate import Climate, ClimateErrors
from torch_spopinf.analysis.statistics import autocorrelation
from torch_spopinf.data.record import Record
from torch_spopinf.data.splitting import thinned
from torch_spopinf.errors import quietly
from torch_spopinf.nn.model import Model

LAGS = 32  # autocorrelations reach this many strides, or about eight times the states' memory
FEWEST_STEPS, MOST_STEPS = 1000, 4000  # the limits of a run's unit of length, which is otherwise the record's
SPIN_UP = 4  # a run is preceded by this fraction of its length, in which it forgets its start
TRIAL_STEPS, TRIAL_MEMBERS = 2000, 8  # these have a variance to a few percent, which is enough to rank by
FEWEST_MEMBERS, MOST_MEMBERS = 8, 64  # of the final run: the more, the rarer the excursions that it meets
AMPLE_OPERATIONS = 1e9  # it has as many as fit into this, a fraction of a second
FEW_STATES = 12  # up to here the final run can afford the longer of its two lengths
LONGER, SHORTER = 12, 3  # in those units
REPLAYS = 2  # the final run's length under recorded inputs, which a longer one would only meet again
STEP_OVERHEAD = 300  # what a substep costs a small model beside its multiplications
MOST_OPERATIONS = 2e10  # for one member of the final run, which keeps a large model to some seconds


class LongRun(NamedTuple):
    """A free run, and how it differs from the record.

    Attributes:
        paths: ``(time, members, r)`` every `dt`. The first `spin_up` snapshots are not compared.
        autocorrelation: The root-mean-square error of the autocorrelations, the states weighted by their variance.
        unsteadiness: The standard deviation of the members' variances, over the record's variance. Rare excursions
            show here, even if the pooled variance happens to be right.
    """

    paths: Tensor
    dt: float
    spin_up: int
    errors: ClimateErrors
    autocorrelation: float
    unsteadiness: float


class LongRuns:
    """Gives every model the same starts and the same noise, so that their differences are their own.

    Attributes:
        stride: The record's steps between two snapshots of a run: about a quarter of the time in which the states lose
            half their correlation.
        lags: The number of strides that the autocorrelations reach.
    """

    def __init__(self, climate: Climate, seed: int) -> None:
        self.climate, self.seed = climate, seed
        settled = climate.settled
        longest = max(len(run.states) for run in settled.runs)
        self.stride = 1
        while 8 * self.stride * LAGS < longest and self.remembers(8 * self.stride):
            self.stride *= 2
        self.lags = max(min(LAGS, longest // (4 * self.stride)), 1)
        record = thinned(settled, self.stride)
        self.dt, self.steps = record.dt, min(max(record.count(), FEWEST_STEPS), MOST_STEPS)
        self.target = self._record_autocorrelation(record)

    def trial(self, model: Model) -> LongRun:
        """Return a run that is long enough to rank candidates."""
        return self._run(self.climate.hasty_run, model, min(self.steps, TRIAL_STEPS), TRIAL_MEMBERS)

    def final(self, model: Model) -> LongRun:
        """Return the run whose figures are reported to the user."""
        steps = self.steps * (LONGER if model.dim <= FEW_STATES else SHORTER)
        steps = REPLAYS * self.steps if model.inputs else steps
        cost = (2 * model.dim**3 + STEP_OVERHEAD) * self.climate.substeps(model, self.dt)
        steps = min(steps, max(int(MOST_OPERATIONS / cost), SPIN_UP * LAGS))
        tiles = int(AMPLE_OPERATIONS / (steps * cost * FEWEST_MEMBERS))
        return self._run(self.climate.free_run, model, steps, min(max(tiles, 1) * FEWEST_MEMBERS, MOST_MEMBERS))

    def _run(self, run: Callable[..., Tensor], model: Model, steps: int, members: int) -> LongRun:
        climate, spin_up = self.climate, steps // SPIN_UP
        with quietly():  # the errors tell of a divergence
            paths = run(model, members, spin_up + steps, self.stride, self.seed)
        settled = paths[spin_up + 1 :]
        errors = climate.errors(settled)
        misfit = self._autocorrelation_error(settled) if math.isfinite(errors.total) else math.inf
        variances = (settled.to(climate.metric) @ climate.metric - climate.mean).square().sum(-1).mean(0)
        unsteadiness = 0.0 if model.inputs else float(variances.std()) / climate.variance  # inputs set members apart
        return LongRun(paths, self.dt, spin_up + 1, errors, misfit, unsteadiness)

    def _autocorrelation_error(self, paths: Tensor) -> float:
        curves = autocorrelation(paths[: self.steps].to(self.target) @ self.climate.metric, self.lags).nan_to_num(1.0)
        weights = self.climate.covariance.diagonal() / self.climate.variance
        return math.sqrt((curves - self.target)[1:].square().mean(0) @ weights)

    def remembers(self, steps: int) -> bool:
        """Whether the record's states keep half their correlation over so many steps."""
        sample = thinned(self.climate.settled, steps).sample(2048)
        if sample is None:
            return False
        start, end = (states @ self.climate.metric for states in sample.states)
        return float((end - start).square().sum(1).mean()) < self.climate.variance

    def _record_autocorrelation(self, record: Record) -> Tensor:
        windows = record.sample(max(2**21 // (self.lags * record.dim), 1024), self.lags + 1)
        assert windows is not None
        states = torch.stack(windows.states) @ self.climate.metric - self.climate.mean
        power = states.square().mean(1)
        return ((states[0] * states).mean(1) / (power[0] * power).sqrt()).nan_to_num(1.0)

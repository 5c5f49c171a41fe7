"""Scoring a model by simulation: its forecasts of held-out data, its climate and its autocorrelation."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torch_spopinf.analysis.statistics import autocorrelation
from torch_spopinf.data.record import Record
from torch_spopinf.data.splitting import thinned
from torch_spopinf.nn.layer import SPOpInfLayer
from torch_spopinf.tuning.climate import Climate, ClimateErrors

LAGS = 32  # autocorrelations and forecasts reach this many strides, or about eight times the states' memory
STARTS, MEMBERS = 96, 8
PERFECT = 1e-3  # forecasts better than this share of the climatological error all count as exact
GOOD_BALANCE, GOOD_AUTOCORRELATION = 0.08, 0.35
DIVERGED = 100.0


class Verdict(NamedTuple):
    """How a model did.

    Attributes:
        forecast: The energy score of ensemble forecasts over that of the climatology, a geometric mean over leads.
        autocorrelation: The root-mean-square error of the autocorrelations, the states weighted by their variance.
    """

    forecast: float
    climate: ClimateErrors
    autocorrelation: float

    @property
    def diverged(self) -> bool:
        return not math.isfinite(self.climate.total)

    @property
    def good(self) -> bool:
        balanced = self.climate.imbalance < GOOD_BALANCE and self.climate.total < 3 * GOOD_BALANCE
        return balanced and self.autocorrelation < GOOD_AUTOCORRELATION and self.forecast < 1.05

    @property
    def promise(self) -> float:
        """The score, but lenient with the errors that calibration can mend."""
        statistics = self.climate.total**2 / 2 + 5 * self.autocorrelation**2
        return math.log(self.forecast) + (DIVERGED if self.diverged else min(statistics, DIVERGED / 2))

    @property
    def score(self) -> float:
        """Lower is better. Small errors in the statistics hardly count, and no forecast makes up for large ones."""
        statistics = 10 * self.climate.total**2 + 5 * self.autocorrelation**2 + (not self.good)
        return math.log(self.forecast) + (DIVERGED if self.diverged else min(statistics, DIVERGED / 2))


class Judge:
    """Gives every model the same starts and the same noise, so that their differences are their own."""

    def __init__(self, climate: Climate, seed: int) -> None:
        self.climate, self.seed = climate, seed
        settled = climate.settled
        longest = max(len(run.states) for run in settled.runs)
        self.stride = 1  # grows to about a quarter of the time in which the states lose half their correlation
        while 8 * self.stride * LAGS < longest and self._correlation(thinned(settled, 8 * self.stride)) > 0.5:
            self.stride *= 2
        self.lags = max(min(LAGS, longest // (4 * self.stride)), 1)
        record = thinned(settled, self.stride)
        self.dt, self.steps = record.dt, min(max(record.count(), 1000), 4000)
        self.target = self._record_autocorrelation(record)

    def verdict(self, layer: SPOpInfLayer, held_out: Record) -> Verdict:
        return Verdict(self.forecast(layer, held_out), *self.long_run(layer))

    def long_run(self, layer: SPOpInfLayer, length: int = 1) -> tuple[ClimateErrors, float]:
        """Return the errors of the climate and the autocorrelation, in a free run `length` times the usual one."""
        substeps = self.climate.substeps(layer, self.dt)
        steps = length * self.steps
        paths = layer.simulate(
            self.climate.starts(16 if length == 1 else 8), steps + steps // 4, self.dt, substeps, seed=self.seed
        )[-steps:]
        errors, misfit = self.climate.errors(paths), math.inf
        if math.isfinite(errors.total):
            curves = autocorrelation(paths[: self.steps] @ self.climate.metric, self.lags).nan_to_num(1.0)
            weights = self.climate.covariance.diagonal() / self.climate.variance
            misfit = math.sqrt((curves - self.target)[1:].square().mean(0) @ weights)
        return errors, misfit

    def forecast(self, layer: SPOpInfLayer, held_out: Record) -> float:
        """Return the forecasts' score at leads of 1, 2, 4, ... strides, relative to the climatology's."""
        record = thinned(held_out, self.stride)
        record = record if record.runs else held_out
        lead = min(self.lags, max(max(len(run.states) for run in record.runs) // 3, 1))
        windows = record.sample(STARTS, lead + 1)
        assert windows is not None
        states, refinement = torch.stack(windows.states), 1 if record.even else 4
        times = (windows.dt.cumsum(0) * (refinement / record.dt)).round().long().expand(-1, states.shape[1])
        starts = states[0, :, None].expand(-1, MEMBERS, -1)
        step = record.dt / refinement
        substeps = self.climate.substeps(layer, step)
        paths = layer.simulate(starts, int(times.max()), step, substeps, seed=self.seed)
        leads = [2**power - 1 for power in range(lead.bit_length())]
        forecasts = paths[times[leads], torch.arange(len(starts), device=times.device)] @ self.climate.metric
        truth = states[1:][leads] @ self.climate.metric
        climatology = (self.climate.starts(32) @ self.climate.metric).expand(*truth.shape[:2], -1, -1)
        reference = energy_score(climatology, truth).mean(1, keepdim=True).clamp(min=1e-6)
        ratios = (energy_score(forecasts, truth) / reference).nan_to_num(10, 10).clamp(max=10).mean(1)
        return float(ratios.clamp(min=PERFECT).log().mean().exp())

    def _correlation(self, record: Record) -> float:
        sample = record.sample(2048)
        if sample is None:
            return 0.0
        start, end = (states @ self.climate.metric for states in sample.states)
        return 1 - float((end - start).square().sum(1).mean()) / (2 * self.climate.variance)

    def _record_autocorrelation(self, record: Record) -> Tensor:
        windows = record.sample(max(2**21 // (self.lags * record.dim), 1024), self.lags + 1)
        assert windows is not None
        states = torch.stack(windows.states) @ self.climate.metric - self.climate.mean
        power = states.square().mean(1)
        return ((states[0] * states).mean(1) / (power[0] * power).sqrt()).nan_to_num(1.0)


def energy_score(ensembles: Tensor, truth: Tensor) -> Tensor:
    """Return the unbiased energy score of ensembles ``(..., members, r)`` for outcomes ``(..., r)``."""
    members = ensembles.shape[-2]
    spread = torch.cdist(ensembles, ensembles, compute_mode="donot_use_mm_for_euclid_dist").sum((-1, -2))
    return (ensembles - truth[..., None, :]).norm(dim=-1).mean(-1) - spread / (2 * members * (members - 1))

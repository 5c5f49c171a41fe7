"""Scoring a model by simulation: its forecasts of held-out data, its climate and its autocorrelation."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_spopinf._devices import running_sum
from torch_spopinf.analysis.climate import Climate, ClimateErrors
from torch_spopinf.analysis.long_run import LongRuns
from torch_spopinf.analysis.scores import energy_score
from torch_spopinf.data.record import Record
from torch_spopinf.data.splitting import thinned
from torch_spopinf.nn.layer import SPOpInfLayer
from torch_spopinf.structure.signals import Drive

STARTS, MEMBERS = 96, 8
PERFECT = 1e-3  # forecasts better than this share of the climatological error all count as exact
GOOD_BALANCE, GOOD_AUTOCORRELATION = 0.08, 0.35
GOOD_FORECAST = 1.05  # no worse than climatology, but for sampling error
STEADY = 0.1  # runs of a dozen records each that differ by more than this have excursions that the record lacks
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
    unsteadiness: float = 0.0  # the `LongRun`'s; only a final run is long enough to tell

    @property
    def diverged(self) -> bool:
        return not math.isfinite(self.climate.total)

    @property
    def balanced(self) -> bool:
        """Whether the long run has the record's mean and variances, and keeps them."""
        climate = self.climate
        return climate.imbalance < GOOD_BALANCE and climate.total < 3 * GOOD_BALANCE and self.unsteadiness < STEADY

    @property
    def good(self) -> bool:
        return self.balanced and self.autocorrelation < GOOD_AUTOCORRELATION and self.forecast < GOOD_FORECAST

    @property
    def promise(self) -> float:
        """The score, but lenient with the errors that calibration can mend."""
        statistics = self.climate.total**2 / 2 + 5 * self.autocorrelation**2
        return math.log(self.forecast) + (DIVERGED if self.diverged else min(statistics, DIVERGED / 2))

    @property
    def score(self) -> float:
        """Lower is better. Small errors in the statistics hardly count, and no forecast makes up for large ones."""
        statistics = (
            10 * self.climate.total**2 + min(self.unsteadiness, 1) + 5 * self.autocorrelation**2 + (not self.good)
        )
        return math.log(self.forecast) + (DIVERGED if self.diverged else min(statistics, DIVERGED / 2))


class Judge:
    """Gives every model the same starts and the same noise, so that their differences are their own."""

    def __init__(self, climate: Climate, seed: int) -> None:
        self.climate, self.seed, self.runs = climate, seed, LongRuns(climate, seed)

    def final_verdict(self, layer: SPOpInfLayer, forecast: float) -> Verdict:
        """The model has seen the held-out data by now, so its `forecast` stands as it was measured without them."""
        run = self.runs.final(layer)
        return Verdict(forecast, run.errors, run.autocorrelation, run.unsteadiness)

    def forecast(self, layer: SPOpInfLayer, held_out: Record) -> float:
        """Return the forecasts' score at leads of 1, 2, 4, ... strides, relative to the climatology's."""
        record = thinned(held_out, self.runs.stride)
        record = record if record.runs else held_out
        lead = min(self.runs.lags, max(max(len(run.states) for run in record.runs) // 3, 1))
        windows = record.sample(STARTS, lead + 1)
        assert windows is not None
        states, refinement = torch.stack(windows.states), 1 if record.even else 4
        times = (running_sum(windows.dt) * (refinement / record.dt)).round().long().expand(-1, states.shape[1])
        starts = states[0, :, None].expand(-1, MEMBERS, -1)
        pace = self.climate.pace(layer, record.dt / refinement)
        paths = pace.run(layer, starts, int(times.max()), self.seed, **_driven(windows.drive, times))
        leads = [2**power - 1 for power in range(lead.bit_length())]
        forecasts = paths[times[leads], torch.arange(len(starts), device=times.device)] @ self.climate.metric
        truth = states[1:][leads] @ self.climate.metric
        climatology = (self.climate.starts(32) @ self.climate.metric).expand(*truth.shape[:2], -1, -1)
        reference = energy_score(climatology, truth).mean(1, keepdim=True).clamp(min=1e-6)
        ratios = (energy_score(forecasts, truth) / reference).nan_to_num(10, 10).clamp(max=10).mean(1)
        return float(ratios.clamp(min=PERFECT).log().mean().exp())


def _driven(drive: Drive, times: Tensor) -> dict[str, Any]:
    """Return `u` and `t0` for ensembles that reach each snapshot of their windows after `times` ``(lead, n)`` steps."""
    if drive.inputs is not None:
        steps = torch.arange(int(times.max()) + 1, device=times.device).expand(times.shape[1], -1)
        rows = torch.searchsorted(times.T.contiguous(), steps.contiguous(), right=True).T
        drive = drive._replace(inputs=drive.inputs[rows, torch.arange(rows.shape[1], device=times.device)])
    return drive.map(lambda part: part[:, :, None]).from_start()

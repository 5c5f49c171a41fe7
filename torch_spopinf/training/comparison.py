"""A trained model beside its start, in forecasts and in the long run. It works on any `Model`."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torch_spopinf.analysis.climate import Climate, ClimateErrors
from torch_spopinf.analysis.hindcasts import Hindcasts, default_leads
from torch_spopinf.analysis.long_run import SPIN_UP, LongRuns
from torch_spopinf.analysis.skill import energy_scores
from torch_spopinf.data.record import Record
from torch_spopinf.data.regular import at_one_step
from torch_spopinf.errors import DataError, quietly
from torch_spopinf.nn.model import Model

WORSE_FORECASTS = 1.02  # with the same starts and noise, a smaller ratio of energy scores is within sampling error
WORSE_CLIMATE = 0.05  # the same for a rise in `ClimateErrors.total`, which is about a relative error in variance
STARTS, FORECAST_MEMBERS = 128, 8
RUN_MEMBERS = 64  # a torch loop steps this many almost as fast as one
EFFORT = 10  # solver steps of a long run for each training step, so that a tiny run gets a tiny check
LEAST_EFFORT = 100
FORECAST_SHARE = 8  # a forecast has many more members, so it takes only this fraction of those steps
LEADS_IN_RECORD = 3  # the longest lead fits this often into the held-out part, which leaves room for starts


class Standing(NamedTuple):
    """How one model does."""

    energy_score: Tensor | None  # (leads,); None if the record allows no forecasts
    climate: ClimateErrors


class Trial:
    """The same forecasts and the same long run, with the same noise, for every model that is put to it.

    Args:
        record: The training part, whose statistics a long run should have.
        held_out: What is forecast. Without it, `record` is.
        training_steps: These set the effort.
    """

    def __init__(self, model: Model, record: Record, held_out: Record | None, training_steps: int) -> None:
        record, target = (replace(part, sharded=False) for part in (record, held_out or record))
        effort = max(EFFORT * training_steps, LEAST_EFFORT)
        self.runs = LongRuns(Climate.of(record, model), seed=0)
        whole = self.runs.steps + self.runs.steps // SPIN_UP
        self.steps = min(whole, max(effort // self.runs.climate.substeps(model, self.runs.dt), SPIN_UP))
        substeps = self.runs.climate.substeps(model, record.dt)
        self.hindcasts = _hindcasts(model, record, target, effort // (FORECAST_SHARE * substeps))

    @torch.no_grad()
    def standing(self, model: Model) -> Standing:
        climate, hindcasts, score = self.runs.climate, self.hindcasts, None
        with quietly():  # a divergence shows in the figures
            paths = climate.free_run(model, RUN_MEMBERS, self.steps, self.runs.stride, self.runs.seed)
        if hindcasts is not None:
            ensembles = hindcasts.forecast(model, FORECAST_MEMBERS, self.runs.seed)
            score = energy_scores(ensembles, hindcasts.cases).mean(1)
        return Standing(score, climate.errors(paths[self.steps // (SPIN_UP + 1) + 1 :]))

    def compare(self, start: Standing, end: Standing) -> "Comparison":
        ratio = math.nan
        if start.energy_score is not None and end.energy_score is not None:
            ratio = float((end.energy_score / start.energy_score).nanmean())
        leads = [] if self.hindcasts is None else self.hindcasts.leads
        return Comparison(ratio, leads, start.climate, end.climate, self.steps * self.runs.dt)


class Comparison(NamedTuple):
    """What training changed.

    Attributes:
        forecast_ratio: The energy score over the start's, averaged over the `leads`. NaN if there are none.
        duration: That of the long runs, whose errors are `start` and `end`.
    """

    forecast_ratio: float
    leads: list[int]
    start: ClimateErrors
    end: ClimateErrors
    duration: float

    def metrics(self) -> dict[str, float]:
        """Return the figures by the names under which they are logged."""
        return {
            "forecast_ratio": self.forecast_ratio,
            "variance_ratio": self.end.variance_ratio,
            "start_variance_ratio": self.start.variance_ratio,
            "climate_error": _error(self.end),
            "start_climate_error": _error(self.start),
        }

    def summary(self) -> str:
        """Return the trained model's figures in words."""
        forecasts = "The record is too uneven or too broken to compare forecasts."
        if self.leads:
            forecasts = f"Its energy score {self._reach} is {self.forecast_ratio:.2f} of its start's."
        return f"{forecasts} In a run of {self.duration:.4g} time units it {_described(self.end)}."

    def losses(self) -> Iterator[str]:
        """Yield a warning for each thing that got worse."""
        if self.forecast_ratio > WORSE_FORECASTS:
            yield (
                f"Training made the forecasts worse: their energy score {self._reach} is {self.forecast_ratio:.2f} "
                'of the starting model\'s. Train on loss="energy_score" with that horizon, or keep the starting model.'
            )
        if _error(self.end) > _error(self.start) + WORSE_CLIMATE:
            yield (
                f"Training made the long run worse: the model {_described(self.end)}, where the starting model "
                f'{_described(self.start)}. Add the "statistics" loss, calibrate the model, or keep the starting one.'
            )

    @property
    def _reach(self) -> str:
        return f"up to {max(self.leads)} steps ahead"


def _hindcasts(model: Model, record: Record, target: Record, most_steps: int) -> Hindcasts | None:
    try:
        record, target = at_one_step(record, "A forecast"), at_one_step(target, "A forecast")
        room = max(len(run.states) for run in target.runs) - model.history_length
        longest = min(room // LEADS_IN_RECORD, most_steps)
        leads = [lead for lead in default_leads(record) if lead <= longest] or [max(longest, 1)]
        return Hindcasts.of(target, leads, STARTS, model.history_length)
    except DataError:
        return None


def _error(errors: ClimateErrors) -> float:
    return errors.total if math.isfinite(errors.total) else math.inf


def _described(errors: ClimateErrors) -> str:
    if _error(errors) == math.inf:
        return "diverges"
    return (
        f"has {errors.variance_ratio:.2f} of the record's variance and {errors.energy_ratio:.2f} of its energy, "
        f"with a climate error of {errors.total:.2f}"
    )

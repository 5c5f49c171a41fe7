"""A trained model beside its start, by the judge that `autofit` uses."""

import math
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

from torch_spopinf.analysis.climate import CLOSE, Climate, ClimateErrors
from torch_spopinf.analysis.hindcasts import Hindcasts, default_leads, starts_for
from torch_spopinf.analysis.judge import (
    LONE_STARTS,
    STARTS,
    WORTHWHILE,
    Examiner,
    Score,
    Verdict,
    affordable_forecasts,
    validation_leads,
)
from torch_spopinf.analysis.long_run import FreeRun, long_run
from torch_spopinf.analysis.tails import Tails
from torch_spopinf.data.record import Record
from torch_spopinf.data.regular import at_one_step
from torch_spopinf.data.splitting import Split
from torch_spopinf.errors import DataError
from torch_spopinf.nn.models.model import Model
from torch_spopinf.training.losses import observation_sigma

EFFORT = 10  # substeps of a long run for each training step, so that a tiny run gets a tiny check
LEAST_EFFORT, LEAST_TO_CHOOSE = 100, 2000  # for a mere comparison, and for one that chooses a model
FORECAST_SHARE = 8  # a forecast has many more members, so it takes only this fraction of those substeps
LEADS_IN_RECORD = 3  # the longest lead fits this often into the held-out part, which leaves room for starts


class Standing(NamedTuple):
    """How one model does."""

    score: Score | None  # None if the record allows no forecasts
    climate: ClimateErrors
    duration: float  # of its long run
    tails: Tails | None


class Referee(Examiner):
    """The examiner of a training run.

    Args:
        split: A long run should have the statistics of the whole record. Its held-out part is forecast, if it has one.
        effort: The most substeps of a long run. If they are limited, so are the forecasts.
        chooses: Whether it is to choose a model, by the leads of the search. A report has those of `verify`.

    Attributes:
        held_out: The part that `score` forecasts. `score_on_all` takes the training part too, which tells more exactly
            what a change of a few numbers does.
        is_hurried: Whether the model is so costly that the longer leads had to be left out.
    """

    def __init__(self, model: Model, split: Split, effort: float, chooses: bool) -> None:
        device = next(model.parameters()).device
        parts = split.whole, split.held_out or split.training, split.training
        whole, self.held_out, training = (replace(part, sharded=False).to(device) for part in parts)
        climate = Climate.of(whole, model)
        if (sigma := observation_sigma(model)) is not None:  # which is in the record, but in no run of the model
            noise = sigma.to(device)[:, None] * climate.metric
            climate = climate._replace(covariance=climate.covariance - noise.T @ noise)
        super().__init__(climate, seed=0)
        self.effort = effort
        history = self.history_for(model.history_length)
        leads = validation_leads(climate, history) if chooses else default_leads(training)
        substeps = FreeRun(model, climate, 1).substeps
        affordable = effort / (FORECAST_SHARE * substeps)
        starts = starts_for(model, STARTS if chooses and effort < math.inf else LONE_STARTS)
        starts, affordable_leads = affordable_forecasts(model, substeps, starts, leads)
        self.is_hurried = len(affordable_leads) < len(leads)
        leads = affordable_leads
        self.stretches = self._forecasts([self.held_out, training], leads, affordable, starts, history)

    def score(self, model: Model) -> Score | None:
        """Score forecasts of the held-out part, if the record allows any."""
        return Score.of([model], self.stretches[:1], self.climate.metric, self.seed) if self.stretches else None

    def standing(self, model: Model) -> Standing:
        run = long_run(model, self.climate, self.seed, self.effort)
        return Standing(self.score(model), run.errors, (len(run.paths) - 1) * run.dt, run.tails(self.climate))

    def compare(self, start: Standing, end: Standing, names: list[str]) -> "Comparison":
        leads = self.stretches[0].leads if self.stretches else []
        return Comparison(start, end, leads, self.climate.stationary, self.climate.describe_stationarity(), names)

    def _forecasts(
        self, parts: list[Record], leads: list[int], longest: float, starts: int, history: int
    ) -> list[Hindcasts]:
        """Return forecasts of each part at the leads that all have room for, or none if one is too short."""
        with suppress(DataError):  # an SDE can forecast an uneven record too
            parts = [at_one_step(part, "A forecast") for part in parts]
        room = min(max(part.lengths) for part in parts) - history
        longest = int(min(longest, room if self.climate.from_first_rows else room // LEADS_IN_RECORD))
        leads = [lead for lead in leads if lead <= longest] or [max(longest, 1)]
        with suppress(DataError):
            return [self.hindcasts(part, leads, starts, history) for part in parts]
        return []


class Comparison(NamedTuple):
    """What training changed, in forecasts at the `leads` and in a long run."""

    start: Standing
    end: Standing
    leads: list[int]
    has_climate: bool
    stationarity: str  # the same in words
    names: list[str]  # of the states

    @property
    def forecast_ratio(self) -> float:
        """The energy score over the start's, as a geometric mean over the leads. NaN if there are none."""
        return (
            math.exp(self.end.score.value - self.start.score.value) if self.start.score and self.end.score else math.nan
        )

    @property
    def forecasts_worse(self) -> bool:
        return Verdict(self.start.score).beats(Verdict(self.end.score), WORTHWHILE)

    @property
    def long_run_worse(self) -> bool:
        is_worse = self.end.climate.worst > self.start.climate.worst + CLOSE
        return self.has_climate and is_worse and not self.end.climate.faithful

    @property
    def reach(self) -> str:
        return f"up to {max(self.leads)} steps ahead"

    def metrics(self) -> dict[str, float]:
        """Return the figures by the names under which they are logged."""
        return {
            "forecast_ratio": self.forecast_ratio,
            "variance_ratio": self.end.climate.variance_ratio,
            "start_variance_ratio": self.start.climate.variance_ratio,
            "climate_error": self.end.climate.worst,
            "start_climate_error": self.start.climate.worst,
        }

    def summary(self, with_spread: bool) -> str:
        """Return the trained model's figures in words."""
        forecasts = "The record is too broken to compare forecasts."
        if self.end.score is not None:
            spread = f", and its spread {self.end.score.spread:.2f} of its error" * with_spread
            forecasts = f"Its energy score {self.reach} is {self.forecast_ratio:.2f} of its start's{spread}."
        sentences = [forecasts, self.stationarity]
        if self.has_climate:
            sentences.append(f"In a run of {self.end.duration:.4g} time units {self.end.climate.describe()}.")
        if self.has_climate and self.end.tails is not None:
            sentences.append(self.end.tails.describe(self.names))
        return " ".join(sentences)

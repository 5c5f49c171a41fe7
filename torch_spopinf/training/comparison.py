"""A trained model beside its start, by the judge that `autofit` uses."""

import math
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

from torch_spopinf.analysis.climate import CLOSE, Climate, ClimateErrors
from torch_spopinf.analysis.hindcasts import Hindcasts, default_leads, starts_for
from torch_spopinf.analysis.judge import LONE_STARTS, STARTS, WORTHWHILE, Score, Verdict, validation_leads
from torch_spopinf.analysis.long_run import FreeRun, long_run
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


class Referee:
    """The same forecasts and the same long run, with the same noise, for every model that is put to it.

    Args:
        split: A long run should have the statistics of the whole record. Its held-out part is forecast, if it has one.
        effort: The most substeps of a long run. If they are limited, so are the forecasts.
        chooses: Whether it is to choose a model, by the leads of the search. A report has those of `verify`.
    """

    seed = 0
    limit = math.inf  # that of its verdicts

    def __init__(self, model: Model, split: Split, effort: float, chooses: bool) -> None:
        device = next(model.parameters()).device
        parts = split.whole, split.held_out or split.training, split.training
        whole, *scored = (replace(part, sharded=False).to(device) for part in parts)
        self.climate, self.effort = Climate.of(whole, model), effort
        if (sigma := observation_sigma(model)) is not None:  # which is in the record, but in no run of the model
            noise = sigma.to(device)[:, None] * self.climate.metric
            self.climate = self.climate._replace(covariance=self.climate.covariance - noise.T @ noise)
        longest = effort / (FORECAST_SHARE * FreeRun(model, self.climate, 1).substeps)
        leads = validation_leads(self.climate, model.history_length) if chooses else default_leads(scored[1])
        starts = STARTS if chooses and effort < math.inf else LONE_STARTS
        self.stretches = _hindcasts(scored, leads, longest, starts_for(model, starts), model.history_length)

    def score(self, model: Model) -> Score | None:
        """Score forecasts of the held-out part, if the record allows any."""
        return Score.of([model], self.stretches[:1], self.climate.metric, self.seed) if self.stretches else None

    def score_on_all(self, model: Model) -> Score:
        """Score those of the training part too, which tell more exactly what a change of a few numbers does."""
        return Score.of([model] * len(self.stretches), self.stretches, self.climate.metric, self.seed)

    def judge(self, model: Model, score: Score | None) -> Verdict:
        """Return the verdict on a model with this score, after a long run if the record shows its climate."""
        shown = self.climate.is_shown and score is not None
        errors = long_run(model, self.climate, self.seed, self.effort).errors if shown else None
        return Verdict(score, errors, limit=self.limit)

    def standing(self, model: Model) -> Standing:
        run = long_run(model, self.climate, self.seed, self.effort)
        return Standing(self.score(model), run.errors, (len(run.paths) - 1) * run.dt)

    def compare(self, start: Standing, end: Standing) -> "Comparison":
        return Comparison(start, end, self.stretches[0].leads if self.stretches else [], self.climate.is_shown)


class Comparison(NamedTuple):
    """What training changed, in forecasts at the `leads` and in a long run."""

    start: Standing
    end: Standing
    leads: list[int]
    has_climate: bool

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
        return not self.end.climate.faithful and self.end.climate.worst > self.start.climate.worst + CLOSE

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
        return f"{forecasts} In a run of {self.end.duration:.4g} time units {self.end.climate.describe()}."


def _hindcasts(parts: list[Record], leads: list[int], longest: float, starts: int, history: int) -> list[Hindcasts]:
    """Return forecasts of each part, or none if one is too short."""
    with suppress(DataError):  # an SDE can forecast an uneven record too
        parts = [at_one_step(part, "A forecast") for part in parts]
    room = min(max(len(run.states) for run in part.runs) for part in parts) - history
    longest = int(min(longest, room // LEADS_IN_RECORD))
    leads = [lead for lead in leads if lead <= longest] or [max(longest, 1)]
    with suppress(DataError):
        return [Hindcasts.of(part, leads, starts, history) for part in parts]
    return []

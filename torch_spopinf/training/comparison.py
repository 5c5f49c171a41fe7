"""A trained model beside its start, by the judge that `autofit` uses."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

from torch_spopinf.analysis.climate import CLOSE, Climate, ClimateErrors
from torch_spopinf.analysis.hindcasts import Hindcasts, default_leads
from torch_spopinf.analysis.judge import LONE_STARTS, WORTHWHILE, Score, Verdict
from torch_spopinf.analysis.long_run import FreeRun, long_run
from torch_spopinf.data.record import Record
from torch_spopinf.data.regular import at_one_step
from torch_spopinf.errors import DataError
from torch_spopinf.nn.models.model import Model

EFFORT = 10  # substeps of a long run for each training step, so that a tiny run gets a tiny check
LEAST_EFFORT = 100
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
        record: The training part, whose statistics a long run should have.
        held_out: What is forecast. Without it, `record` is.
        training_steps: These set the effort.
    """

    def __init__(self, model: Model, record: Record, held_out: Record | None, training_steps: int) -> None:
        record, target = (replace(part, sharded=False) for part in (record, held_out or record))
        self.climate, self.effort = Climate.of(record, model), max(EFFORT * training_steps, LEAST_EFFORT)
        most_steps = self.effort // (FORECAST_SHARE * FreeRun(model, self.climate, 1).substeps)
        self.hindcasts = _hindcasts(model, record, target, most_steps)

    def standing(self, model: Model) -> Standing:
        score = None if self.hindcasts is None else Score.of([model], [self.hindcasts], self.climate.metric, seed=0)
        run = long_run(model, self.climate, 0, self.effort)
        return Standing(score, run.errors, (len(run.paths) - 1) * run.dt)

    def compare(self, start: Standing, end: Standing) -> "Comparison":
        if start.score is None or end.score is None or self.hindcasts is None:
            return Comparison(math.nan, False, [], start.climate, end.climate, end.duration)
        ratio, worse = (
            math.exp(end.score.value - start.score.value),
            Verdict(start.score).beats(Verdict(end.score), WORTHWHILE),
        )
        return Comparison(ratio, worse, self.hindcasts.leads, start.climate, end.climate, end.duration)


class Comparison(NamedTuple):
    """What training changed.

    Attributes:
        forecast_ratio: The energy score over the start's, as a geometric mean over the `leads`. NaN if there are none.
        duration: That of the long runs, whose errors are `start` and `end`.
    """

    forecast_ratio: float
    forecasts_worse: bool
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
            "climate_error": self.end.worst,
            "start_climate_error": self.start.worst,
        }

    def summary(self) -> str:
        """Return the trained model's figures in words."""
        forecasts = "The record is too uneven or too broken to compare forecasts."
        if self.leads:
            forecasts = f"Its energy score {self._reach} is {self.forecast_ratio:.2f} of its start's."
        return f"{forecasts} In a run of {self.duration:.4g} time units {self.end.describe()}."

    def losses(self) -> Iterator[str]:
        """Yield a warning for each thing that got worse."""
        if self.forecasts_worse:
            yield (
                f"Training made the forecasts worse: their energy score {self._reach} is {self.forecast_ratio:.2f} "
                'of the starting model\'s. Train on loss="energy_score" with that horizon, or keep the starting model.'
            )
        if not self.end.faithful and self.end.worst > self.start.worst + CLOSE:
            yield (
                f"Training made the long run worse: {self.end.describe()}. As for the starting model, "
                f'{self.start.describe()}. Add the "statistics" loss, calibrate the model, or keep the starting one.'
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
        return Hindcasts.of(target, leads, LONE_STARTS, model.history_length)
    except DataError:
        return None

"""The one judge: a validation score with its standard error, and the rule that ranks by it and by the long run."""

import math
from collections.abc import Sequence
from typing import NamedTuple, Self

import torch
from torch import Tensor

from torch_spopinf.analysis.climate import Climate, ClimateErrors, in_metric
from torch_spopinf.analysis.hindcasts import FEWEST_STARTS, Hindcasts, doubling_leads, typical_length
from torch_spopinf.analysis.long_run import long_run
from torch_spopinf.analysis.skill import Skill, jackknife
from torch_spopinf.analysis.tails import Tails
from torch_spopinf.data.record import Record
from torch_spopinf.nn.models.model import Model
from torch_spopinf.nn.models.work import affordable_steps

STARTS, LONE_STARTS = 96, 256  # of the forecasts of each held-out stretch, and of one that stands alone
MEMBERS = 8
LONGEST_LEAD = 16  # in the climate's strides, which is about four times the states' memory
LEADS_IN_RECORD = 16  # so that a held-out quarter has room for several of the longest
FORECAST_WORK = 4e10  # in the forecasts of one stretch, as `drift_work` counts it
EXACT = 1e-9  # energy scores below this share of the states' spread all count as equal
CLIMATE_WEIGHT = 10.0  # so that 3% in the variance weighs as 1% of the energy score, and 10% as 9%
MOST_COST = 2.0  # the factor on the energy score that the long run is worth at most, however far off it ends
DIVERGENCE_COST = 4.0  # the same for a long run that diverges, which leaves nothing to simulate
NEGLIGIBLE_SCORE, SMALL_SCORE = 1e-3, 0.05  # energy scores, as shares of the states' spread
TIE = 0.005  # a smaller difference in the loss is not worth a more complex model, however sure it is
WORTHWHILE = 0.02  # the margin by which training must change a loss, since the same stretch has chosen its weights
BEHIND = 1.03  # an energy score this many times a simpler model's is worth a warning
NARROW = 0.5  # so is a spread below this share of the error


class Score(NamedTuple):
    """Forecasts of held-out stretches, as geometric means over the leads and the stretches.

    Attributes:
        value: The log of the energy score.
        replicates: The same with each block of starts left out in turn.
        spread: Spread over error.
    """

    value: float
    replicates: Tensor
    spread: float

    @classmethod
    @torch.no_grad()
    def of(cls, models: Sequence[Model], stretches: Sequence[Hindcasts], metric: Tensor, seed: int) -> Self:
        """Score each model on its stretch, in the states ``a @ metric``. The seed gives all the same noise."""
        metric = metric / math.sqrt(models[0].sites)
        skills = [
            Skill.of(
                in_metric(stretch.forecast(model, MEMBERS, seed), metric).flatten(-2),
                stretch.cases.in_variables(metric).in_common_blocks(),
            )
            for model, stretch in zip(models, stretches, strict=True)
        ]
        scores = torch.stack([_log_mean(skill.energy_score) for skill in skills])
        changes = [_log_mean(skill.replicates) - score for skill, score in zip(skills, scores, strict=True)]
        spread = torch.stack([_log_mean(skill.spread_ratio.nan_to_num(1.0)) for skill in skills]).median().exp()
        return cls(float(scores.mean()), scores.mean() + torch.cat(changes) / len(skills), float(spread))

    def standard_error(self, other: "Score") -> float:
        """Return that of the difference from another model's score on the same stretches."""
        return float(jackknife(self.replicates - other.replicates).nan_to_num())

    def moved_as(self, before: "Score", after: "Score") -> "Score":
        """Return this score after a change to the model that took another score from `before` to `after`.

        If that one is of more stretches than this, its change is taken as exact.
        """
        change = after.value - before.value
        changes = after.replicates - before.replicates if after.replicates.shape == self.replicates.shape else change
        return Score(self.value + change, self.replicates + changes, self.spread)


class Verdict(NamedTuple):
    """How a model does. What has not been measured is None, and does not count."""

    score: Score | None = None
    climate: ClimateErrors | None = None
    scatter: float = 0.0  # of the long run, if that is to count as an error of the climate
    limit: float = math.inf  # an error of the climate beyond which no skill makes up for it
    tails: Tails | None = None  # of the long run, which are reported but not weighed
    least_score: float = -math.inf  # see `Examiner.least_score`
    noise_gain: float = 0.0  # the held-out log-likelihood by which a learned noise is clearly better than a constant

    @property
    def loss(self) -> float:
        """Forecasts and the long run in one number. Lower is better."""
        forecasts = 0.0 if self.score is None else self.score.value
        error = 0.0 if self.climate is None else max(self.climate.worst, self.scatter)
        forecasts = max(forecasts, self.least_score)
        return forecasts + _long_run_penalty(error) if error <= self.limit else math.inf

    def beats(self, other: "Verdict", margin: float = TIE) -> bool:
        """Whether the loss is lower by more than its standard error, and than the `margin`."""
        error = 0.0 if self.score is None or other.score is None else self.score.standard_error(other.score)
        return self.loss < other.loss - max(error, margin)


REFUSED = Verdict(Score(math.inf, torch.zeros((), device="cpu"), math.nan))


class Examiner:
    """Puts every model to the same forecasts and the same long run, with the same noise.

    The search, the end of training and `calibrate` each have one.

    Attributes:
        stretches: The forecasts that are scored. There may be none, if the record is too broken for any.
        effort: The most substeps of a long run.
        limit: The `Verdict.limit` of its verdicts.
        counts_scatter: Whether a variance that differs from one long run to the next counts as an error.
    """

    effort = math.inf
    limit = math.inf
    counts_scatter = False

    def __init__(self, climate: Climate, seed: int) -> None:
        self.climate = climate
        self.seed = seed
        self.stretches: list[Hindcasts] = []

    def history_for(self, needed: int) -> int:
        """Return the true snapshots that a forecast is given, for models that need at most so many."""
        return 1 if self.climate.from_first_rows else needed

    def hindcasts(self, part: Record, leads: list[int], starts: int, needed: int) -> Hindcasts:
        """Return forecasts of a part of the record, for models that need a history of at most so many snapshots."""
        return Hindcasts.of(part, leads, starts, self.history_for(needed), self.climate.from_first_rows)

    def score_on_all(self, model: Model) -> Score:
        """Score one model on all the stretches."""
        return Score.of([model] * len(self.stretches), self.stretches, self.climate.metric, self.seed)

    def judge(self, model: Model, score: Score | None) -> Verdict:
        """Return the verdict on a model with this score, after a long run if the record has long-run statistics."""
        if not self.climate.stationary:
            return Verdict(score)
        run = long_run(model, self.climate, self.seed, self.effort)
        scatter = run.scatter if self.counts_scatter else 0.0
        return Verdict(score, run.errors, scatter, self.limit, run.tails(self.climate), self.least_score(run.errors))

    def least_score(self, errors: ClimateErrors) -> float:
        """Return the best log score that a model with this long run is credited with.

        On a record without noise, scores can differ a hundredfold while all of them are small. A wrong attractor is
        then the larger fault. So it forfeits the credit for such accuracy, but only where it is wrong beyond doubt.
        """
        if not errors.faithful and self.climate.is_precise:
            return math.log(SMALL_SCORE)
        return math.log(NEGLIGIBLE_SCORE) if errors.worst == math.inf else -math.inf


def validation_leads(climate: Climate, history: int) -> list[int]:
    """Return leads that double from one step, for forecasts from a `history` of so many snapshots."""
    record = climate.settled
    room = typical_length(record) - 1 if climate.from_first_rows else max(record.lengths) - history
    return doubling_leads(min(LONGEST_LEAD * climate.stride, record.count() // LEADS_IN_RECORD, room))


def affordable_forecasts(
    model: Model, substeps: int, starts: int, leads: list[int], work: float = FORECAST_WORK
) -> tuple[int, list[int]]:
    """Return the starts and the leads of one stretch, cut down to what a costly model on a lattice can afford."""
    while starts > FEWEST_STARTS and affordable_steps(model, starts * MEMBERS, substeps, work) < max(leads):
        starts = max(starts // 2, FEWEST_STARTS)
    longest = affordable_steps(model, starts * MEMBERS, substeps, work)
    return starts, [lead for lead in leads if lead <= longest] or leads[:1]


def _long_run_penalty(error: float) -> float:
    """Return what an error of the long run adds to the log of the energy score.

    It starts as `CLIMATE_WEIGHT` times the squared error, and levels off at the log of `MOST_COST`. So even statistics
    that are far off, or meaningless, cannot ruin the forecasts.
    """
    if error == math.inf:
        return math.log(DIVERGENCE_COST)
    ceiling = math.log(MOST_COST)
    return ceiling - ceiling / (1 + CLIMATE_WEIGHT * error**2 / ceiling)


def _log_mean(values: Tensor) -> Tensor:
    return values.clamp(min=EXACT).log().mean(-1)

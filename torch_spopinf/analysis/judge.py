"""The one judge: a validation score with its standard error, and the rule that ranks by it and by the long run."""

import math
from collections.abc import Sequence
from typing import NamedTuple, Self

import torch
from torch import Tensor

from torch_spopinf.analysis.climate import Climate, ClimateErrors, in_metric
from torch_spopinf.analysis.hindcasts import Hindcasts
from torch_spopinf.analysis.skill import Skill, jackknife
from torch_spopinf.nn.models.model import Model

STARTS, LONE_STARTS = 96, 256  # of the forecasts of each held-out stretch, and of one that stands alone
MEMBERS = 8
LONGEST_LEAD = 16  # in the climate's strides, which is about four times the states' memory
LEADS_IN_RECORD = 16  # so that a held-out quarter has room for several of the longest
EXACT = 1e-7  # energy scores below this share of the states' spread all count as equal
CLIMATE_WEIGHT = 10.0  # so that 3% in the variance weighs as 1% of the energy score, and 10% as 10%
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
    def of(
        cls, models: Sequence[Model], stretches: Sequence[Hindcasts], metric: Tensor, seed: int, exact: float = EXACT
    ) -> Self:
        """Score each model on its stretch, in the states ``a @ metric``. The seed gives all the same noise."""
        metric = metric / math.sqrt(models[0].sites)
        skills = [
            Skill.of(
                in_metric(stretch.forecast(model, MEMBERS, seed), metric).flatten(-2),
                stretch.cases.in_variables(metric).in_common_blocks(),
            )
            for model, stretch in zip(models, stretches, strict=True)
        ]
        scores = torch.stack([_log_mean(skill.energy_score, exact) for skill in skills])
        changes = [_log_mean(skill.replicates, exact) - score for skill, score in zip(skills, scores, strict=True)]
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

    @property
    def loss(self) -> float:
        """Forecasts and the long run in one number. Lower is better."""
        forecasts = 0.0 if self.score is None else self.score.value
        error = 0.0 if self.climate is None else max(self.climate.worst, self.scatter)
        return forecasts + CLIMATE_WEIGHT * error**2 if error <= self.limit else math.inf

    def beats(self, other: "Verdict", margin: float = TIE) -> bool:
        """Whether the loss is lower by more than its standard error, and than the `margin`."""
        error = 0.0 if self.score is None or other.score is None else self.score.standard_error(other.score)
        return self.loss < other.loss - max(error, margin)


REFUSED = Verdict(Score(math.inf, torch.zeros((), device="cpu"), math.nan))


def validation_leads(climate: Climate, history: int) -> list[int]:
    """Return leads that double from one step."""
    room = max(len(run.states) for run in climate.settled.runs) - history
    longest = min(LONGEST_LEAD * climate.stride, climate.settled.count() // LEADS_IN_RECORD, room)
    return [2**power for power in range(max(longest, 1).bit_length())]


def _log_mean(values: Tensor, floor: float = EXACT) -> Tensor:
    return values.clamp(min=floor).log().mean(-1)

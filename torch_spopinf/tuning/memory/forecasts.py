"""One number for a model's forecasts of several held-out stretches, and how sure a difference in it is."""

from collections.abc import Sequence
from typing import NamedTuple, Self

import torch
from torch import Tensor

from torch_spopinf.analysis.hindcasts import Hindcasts
from torch_spopinf.analysis.skill import Skill, jackknife
from torch_spopinf.nn.model import Model

MEMBERS = 8
PERFECT = 1e-7  # energy scores below this share of the states' spread all count as exact


class Forecasts(NamedTuple):
    """Geometric means over the leads and the stretches.

    Attributes:
        score: The log of the energy score.
        replicates: The same with each block of starts left out in turn.
        spread: Spread over error.
    """

    score: float
    replicates: Tensor
    spread: float

    @classmethod
    def of(cls, models: Sequence[Model], stretches: Sequence[Hindcasts], metric: Tensor, seed: int) -> Self:
        """Score each model on its stretch, in the states ``a @ metric``."""
        skills = [
            Skill.of(
                stretch.forecast(model, MEMBERS, seed) @ metric, stretch.cases.in_variables(metric).in_common_blocks()
            )
            for model, stretch in zip(models, stretches, strict=True)
        ]
        scores = torch.stack([_log_mean(skill.energy_score) for skill in skills])
        changes = [_log_mean(skill.replicates) - score for skill, score in zip(skills, scores, strict=True)]
        spread = torch.stack([_log_mean(skill.spread_ratio.nan_to_num(1.0)) for skill in skills]).median().exp()
        return cls(float(scores.mean()), scores.mean() + torch.cat(changes) / len(skills), float(spread))

    def doubt(self, other: Self) -> float:
        """Return the standard error of the difference in score from another model's on the same stretches."""
        return float(jackknife(self.replicates - other.replicates))


def _log_mean(values: Tensor) -> Tensor:
    return values.clamp(min=PERFECT).log().mean(-1)

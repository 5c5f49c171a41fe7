"""The season of a layer's noise, from the residuals of its finished drift.

Weighting the drift's own fit by it would gain little, and would give each equation a Gram matrix of its own.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from torch_spopinf.estimation.likelihoods.alternation import FitObjective
from torch_spopinf.estimation.moments.sums import chunk_size
from torch_spopinf.estimation.seasons import Phases

NOISELESS = 100  # a variance within this many times its floor is rounding, and has no season


class SeasonalNoise(NamedTuple):
    weights: Tensor  # (r, 2h)
    level: Tensor  # (r,): the factor on each amplitude that keeps its mean square over the record
    gain: float  # in log-likelihood, with the states taken one at a time


def seasonal_noise(objective: FitObjective) -> SeasonalNoise:
    """Return the most likely season of each state's noise. A sparse fit keeps those that earn their weights."""
    problem = objective.problem
    waves = objective.problem.model.signals.waves
    if not waves:
        return SeasonalNoise(problem.zeros(problem.dim, 0), problem.zeros(problem.dim) + 1, 0.0)
    phases = Phases.of(problem.record, waves, _residuals(objective))
    noise = objective.noise().diagonal()
    # Measurement noise is in the residuals too, and has no season.
    share = torch.ones_like(noise) if objective.observation_variance is None else (noise / phases.variance).clamp(max=1)
    weights, gains = phases.most_likely(share)
    kept = noise > NOISELESS * objective.noise_floor() if objective.observation_variance is None else noise > 0
    if problem.options.sparse:
        kept &= gains > waves * math.log(problem.count) / 2
    weights = weights.where(kept[:, None], 0)
    return SeasonalNoise(weights, phases.level(weights), float(gains[kept].sum()))


def _residuals(objective: FitObjective) -> Iterator[tuple[Tensor, Tensor]]:
    problem = objective.problem
    for step in problem.each_transition(chunk_size(problem) // problem.dim + 1):
        assert step.signals is not None
        yield step.signals[:, problem.model.signals.inputs :], objective.innovations(step)

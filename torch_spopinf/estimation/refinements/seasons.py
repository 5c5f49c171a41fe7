"""The season of the noise: each amplitude is multiplied by ``exp(weights @ waves)``.

It is fitted to the residuals of the finished drift. Weighting the drift's own fit by it would gain little, and would
give each equation a Gram matrix of its own.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torch_spopinf.estimation.likelihoods.alternation import Objective
from torch_spopinf.estimation.moments.sums import chunk_size

BINS = 64  # of the phase, for each harmonic: within one, a wave is a straight line to a part in a thousand
PRIOR = 4.0  # the precision of a first harmonic's weight: an amplitude seldom swings by more than a factor of e
ROUNDS = 50  # of Fisher scoring, which converges in about ten
NOISELESS = 100  # a variance within this many times its floor is rounding, and has no season


class SeasonalNoise(NamedTuple):
    weights: Tensor  # (r, 2h)
    level: Tensor  # (r,): the factor on each amplitude that keeps its mean square over the record
    gain: float  # in log-likelihood, with the states taken one at a time


class _Bins(NamedTuple):
    """The transitions, gathered by their phase."""

    counts: Tensor  # (n,)
    waves: Tensor  # (n, 2h): the mean in each
    squares: Tensor  # (r, n): the mean square of the residuals


def seasonal_noise(objective: Objective) -> SeasonalNoise:
    """Return the most likely season of each state's noise. A sparse fit keeps those that earn their weights."""
    problem, waves = objective.problem, objective.problem.model.signals.waves
    if not waves:
        return SeasonalNoise(problem.zeros(problem.dim, 0), problem.zeros(problem.dim) + 1, 0.0)
    bins, noise = _binned(objective), objective.noise().diagonal()
    total = (bins.squares @ bins.counts / problem.count).clamp(min=objective.noise_floor())
    # Measurement noise is in the residuals too, and has no season.
    share = torch.ones_like(total) if objective.observation_variance is None else (noise / total).clamp(max=1)
    bins = bins._replace(squares=bins.squares / total[:, None])
    weights = _most_likely(bins, share[:, None])
    gains = _cost(bins, torch.ones_like(bins.squares)) - _cost(bins, _variances(bins, weights, share[:, None]))
    kept = noise > NOISELESS * objective.noise_floor() if objective.observation_variance is None else noise > 0
    if problem.options.sparse:
        kept &= gains > waves * math.log(problem.count) / 2
    weights = weights.where(kept[:, None], 0)
    return SeasonalNoise(weights, _mean_factor(bins, weights).rsqrt(), float(gains[kept].sum()))


def _binned(objective: Objective) -> _Bins:
    problem, signals = objective.problem, objective.problem.model.signals
    number = BINS * signals.harmonics
    sums = problem.zeros(number, 1 + signals.waves + problem.dim)
    for (step,) in map(problem.steps, problem.record.chunks(chunk_size(problem) // problem.dim + 1)):
        assert step.signals is not None
        waves = step.signals[:, signals.inputs :]
        places = (torch.atan2(waves[:, 1], waves[:, 0]) * (number / (2 * math.pi))).round().long() % number
        rows = torch.cat([torch.ones_like(waves[:, :1]), waves, objective.innovations(step).square()], dim=1)
        sums.index_put_((places,), rows, accumulate=True)
    problem.record.total(sums)
    sums = sums[sums[:, 0] > 0]
    means = sums / sums[:, :1]
    return _Bins(sums[:, 0], means[:, 1 : 1 + signals.waves], means[:, 1 + signals.waves :].T)


def _most_likely(bins: _Bins, share: Tensor) -> Tensor:
    orders = torch.arange(bins.waves.shape[1], device=share.device).div(2, rounding_mode="floor") + 1
    prior, weights = PRIOR * orders.square().to(share), share.new_zeros(len(share), len(orders))
    for _ in range(ROUNDS):
        variances = _variances(bins, weights, share)
        seasonal = variances - (1 - share)
        mean_waves = (seasonal * bins.counts) @ bins.waves / (seasonal @ bins.counts).clamp(min=1e-300)[:, None]
        slopes = 2 * (seasonal / variances)[..., None] * (bins.waves - mean_waves[:, None])  # of each log-variance
        score = (slopes * (bins.counts * (bins.squares / variances - 1))[..., None]).sum(1) / 2 - prior * weights
        step = torch.linalg.solve(slopes.mT * bins.counts @ slopes / 2 + prior.diag(), score)
        weights = weights + step / (2 * step.abs().sum(1, keepdim=True)).clamp(min=1)  # far out, scoring overshoots
    return weights


def _variances(bins: _Bins, weights: Tensor, share: Tensor) -> Tensor:
    """Return each bin's variance ``(r, n)`` over the record's, of which only a `share` has the season."""
    return 1 - share + share * (2 * weights @ bins.waves.T).exp() / _mean_factor(bins, weights)[:, None]


def _mean_factor(bins: _Bins, weights: Tensor) -> Tensor:
    return (2 * weights @ bins.waves.T).exp() @ bins.counts / bins.counts.sum()


def _cost(bins: _Bins, variances: Tensor) -> Tensor:
    return (variances.log() + bins.squares / variances) @ bins.counts / 2

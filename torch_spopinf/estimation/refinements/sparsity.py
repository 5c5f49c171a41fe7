"""Dropping the terms that the data do not support, by the Bayesian information criterion.

Fixing a coefficient at zero is one more equality, and costs ``theta^2 / 2P`` in log-likelihood. A term goes if that is
under ``log(N) / 2``, so there is no threshold to tune.
"""

import math

import torch
from torch import Tensor

from torch_spopinf.estimation.likelihoods.alternation import Convergence, FitObjective, alternate
from torch_spopinf.estimation.refinements.neighbours import robust_deviations
from torch_spopinf.estimation.refinements.posterior import variances
from torch_spopinf.estimation.refinements.stepwise import sweep
from torch_spopinf.structure.rows import generic_member

ONE_AT_A_TIME = 1500  # with more terms than this, their covariance is too large to update term by term
BATCH_SHARE = 0.4


def prune(objective: FitObjective, convergence: Convergence) -> Convergence:
    """Shrink the objective's support and refit, until every term that is left earns its place."""
    threshold, iterations = math.log(objective.problem.count), convergence.iterations
    while True:
        support = objective.problem.rows.support
        kept = (_drop_batch if support.sum() > ONE_AT_A_TIME else _drop_stepwise)(objective, threshold)
        kept = _without_pinned(objective, kept)
        if kept.equal(support):
            return convergence._replace(iterations=iterations)
        covariance = objective.weighting()
        objective.restrict(objective.problem.on_support(kept))
        convergence = alternate(objective, covariance)
        iterations += convergence.iterations


def _drop_stepwise(objective: FitObjective, threshold: float) -> Tensor:
    support = objective.problem.rows.support
    units = objective.problem.zeros(int(support.sum()), *support.shape)
    units[:, support] = torch.eye(len(units), dtype=units.dtype, device=units.device)
    robust = robust_deviations(objective)
    covariance = (
        objective.system.solve(units)[0][:, support] if robust is None else robust[:, support].T @ robust[:, support]
    )
    free = _without_pinned(objective, support)[support]  # the variance of a pinned term is rounding, not zero
    dropped, _ = sweep(objective.coefficients[support], covariance * (free[:, None] & free), threshold, large=False)
    return support.masked_scatter(support, ~dropped)


def _drop_batch(objective: FitObjective, threshold: float) -> Tensor:
    """Drop the weakest terms together. Only a share goes at once, since two that are alike hide each other."""
    support, spread = objective.problem.rows.support, variances(objective.system)
    scores = (objective.coefficients.square() / spread).where(spread > 0, 0)
    cut = scores[support].sort().values[int(BATCH_SHARE * support.sum()) - 1]
    return support & (scores > min(float(cut), threshold))


def _without_pinned(objective: FitObjective, support: Tensor) -> Tensor:
    """Remove the terms that the constraint holds at zero on this support: the projection erases them from anything."""
    return generic_member(objective.problem.on_support(support).rows).abs() > 1e-12

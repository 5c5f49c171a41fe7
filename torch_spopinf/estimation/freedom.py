"""What fitting many terms does to the residuals: k free terms in an equation take up k / N of its noise."""

import math

from torch import Tensor

from torch_spopinf.estimation.likelihoods.alternation import Objective
from torch_spopinf.estimation.problem import Problem

EVIDENT_BIAS = 4.0  # in standard errors of sigma; a smaller bias is left, which keeps the paper's estimate exact


def absorbed_share(problem: Problem) -> float:
    """Return k / N for the mean equation, or 0 where a penalty or a lack of data leaves k unknown."""
    support = problem.rows.support
    if problem.options.shrinks or problem.count <= support.sum(1).max():
        return 0.0
    return max(int(support.sum()) - len(problem.rows), 0) / problem.dim / problem.count


def unbiased_noise(objective: Objective) -> Tensor:
    """Return the noise covariance, divided by N - k in place of N where that makes an evident difference."""
    problem, covariance = objective.problem, objective.noise()
    share = absorbed_share(problem)
    bias_in_errors = share / 2 * math.sqrt(2 * problem.count)
    from_residuals = not (problem.options.noisy_observations or objective.noise_held)
    evident = bias_in_errors > EVIDENT_BIAS and from_residuals and problem.options.ridge is None
    return covariance / (1 - share) if evident else covariance

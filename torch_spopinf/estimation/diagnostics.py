"""What the residuals say about the model's assumptions, from a sample of the transitions."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import torch
from torch import Tensor

from torch_spopinf.estimation.likelihoods.alternation import FLOOR, FitObjective
from torch_spopinf.estimation.problem import Problem
from torch_spopinf.structure.lattice import as_site_rows

SAMPLE = 2048
EVIDENT_BIAS = 4.0  # in standard errors of sigma; a smaller bias is left, which keeps the paper's estimate exact


@dataclass(frozen=True)
class Diagnostics:
    """Statistics of the residuals, one value a component; zero for a component that has no noise.

    Attributes:
        autocorrelation: The correlation of successive residuals, or None if no transitions are successive.
        false_damping: The energy that forward differences remove, ``dt E|f|^2``, as a share of the turnover.
        coarseness: How far the drift carries a state in one step, in units of the states' spread.
        absorbed: The share of the noise that the fitted terms took up, which anticorrelates what they leave.
    """

    states: Tensor
    residuals: Tensor
    autocorrelation: Tensor | None
    false_damping: float
    coarseness: float
    absorbed: float = 0.0

    @classmethod
    def of(cls, objective: FitObjective) -> Self:
        problem = objective.problem
        record = objective.problem.record
        frame = objective.problem.frame
        # The windows of the integral scheme overlap, so their residuals are correlated in any case.
        successive = problem.options.scheme != "integral" and 2 * record.count(3) >= record.count()
        triples = record.sample(max(SAMPLE // problem.sites, 1), 3) if successive else None
        transitions = problem.steps(triples or problem.sample(SAMPLE))
        start, end = (as_site_rows(part, problem.dim) for part in transitions[0][:2])
        steps = problem.row_steps(transitions[0].dt)[:, None]
        first, *second = map(objective.innovations, transitions)
        drift = (end - start) / (frame.scale * steps) - first / steps.sqrt()
        step_effects = _step_effects(objective, frame.states(start), drift, record.dt)
        if record.derivatives:  # no difference has been taken
            step_effects = 0.0, 0.0
        noisy = objective.noise().diagonal() > 100 * FLOOR * objective.power
        first = _standardized(first) * noisy
        autocorrelation = (first * _standardized(second[0])).mean(0) if second else None
        return cls(frame.states(start), first, autocorrelation, *step_effects, absorbed_share(objective.problem))

    @cached_property
    def excess_kurtosis(self) -> Tensor:
        """Zero for Gaussian residuals."""
        return self.residuals.pow(4).mean(0) - 3 * self.residuals.square().mean(0)

    @cached_property
    def cross_correlation(self) -> Tensor:
        """Each component's largest correlation with another."""
        return (self.residuals.T @ self.residuals / len(self.residuals)).fill_diagonal_(0).abs().amax(1)

    @cached_property
    def variance_dependence(self) -> Tensor:
        """The share of the variation in the residuals' size that the states and their squares explain."""
        return self._explained(self.residuals.abs(), degree=2)

    @cached_property
    def mean_dependence(self) -> Tensor:
        """The share of the residuals' variance that the states' powers up to the third explain."""
        return self._explained(self.residuals, degree=3)

    @property
    def correlation_limit(self) -> float:
        """The size from which a correlation is neither chance nor too small to matter."""
        return max(0.05, 4.5 / math.sqrt(len(self.residuals)))

    @property
    def suggests_observation_noise(self) -> bool:
        limit = self.correlation_limit + self.absorbed / (1 - self.absorbed)
        return self.autocorrelation is not None and bool(self.autocorrelation.min() < -limit)

    @property
    def suggests_memory(self) -> bool:
        return self.autocorrelation is not None and bool(self.autocorrelation.max() > self.correlation_limit)

    @property
    def suggests_full_noise(self) -> bool:
        return bool(self.cross_correlation.max() > 2 * self.correlation_limit)

    @property
    def heavy_tailed(self) -> bool:
        return bool(self.excess_kurtosis.max() > max(0.5, 6 * math.sqrt(24 / len(self.residuals))))

    def matters(self, share: Tensor) -> bool:
        """Whether an explained share is neither chance nor negligible."""
        return bool(share.max() > max(0.01, 8 * math.sqrt(6 * self.states.shape[1]) / len(self.residuals)))

    def _explained(self, values: Tensor, degree: int) -> Tensor:
        """Return R^2 of a regression on powers of the states, less what chance alone would give."""
        states = _standardized(self.states)
        powers = _standardized(torch.cat([states**power for power in range(1, degree + 1)], dim=1))
        cross = powers.T @ _standardized(values) / len(values)
        share = (cross * (torch.linalg.pinv(powers.T @ powers / len(values), rtol=1e-10, hermitian=True) @ cross)).sum(
            0
        )
        return (share - powers.shape[1] / len(values)).clamp(min=0)


def _standardized(columns: Tensor) -> Tensor:
    centered = columns - columns.mean(0)
    return centered / centered.square().mean(0).sqrt().clamp(min=1e-150)


def _step_effects(objective: FitObjective, states: Tensor, drift: Tensor, dt: float) -> tuple[float, float]:
    """Return the false damping and the coarseness.

    The turnover is the energy that the drift moves in and out, ``E|2 (a - mean) . f|``, which for a linear process is
    the noise's input. The noise alone would be the wrong yardstick for a forced system, where it is a small part.
    """
    root = torch.linalg.cholesky(objective.problem.energy)
    states, drift = ((values - values.mean(0)) @ root for values in (states, drift))
    turnover = torch.maximum(2 * (states * drift).sum(1).abs().mean(), (root.T @ objective.noise() @ root).trace())
    lost = dt * drift.square().sum(1).mean()
    return float((lost / torch.maximum(turnover, lost)).nan_to_num()), float(
        (dt * drift.norm() / states.norm()).nan_to_num()
    )


def absorbed_share(problem: Problem) -> float:
    """Return k / N for the mean equation, or 0 where a penalty or a lack of data leaves k unknown."""
    support = problem.rows.support
    if problem.options.shrinks or problem.count <= support.sum(1).max():
        return 0.0
    return max(int(support.sum()) - len(problem.rows), 0) / problem.dim / problem.count


def unbiased_noise(objective: FitObjective) -> Tensor:
    """Return the noise covariance, divided by N - k in place of N where that makes an evident difference."""
    problem = objective.problem
    covariance = objective.noise()
    share = absorbed_share(problem)
    bias_in_errors = share / 2 * math.sqrt(2 * problem.count)
    from_residuals = not (problem.options.noisy_observations or objective.noise_held)
    evident = bias_in_errors > EVIDENT_BIAS and from_residuals and problem.options.ridge is None
    return covariance / (1 - share) if evident else covariance

"""The midpoint (Onsager-Machlup) likelihood: second order in the step, and still in closed form.

The features are averaged over both ends of a transition, and the cost gains ``sum dt div f / 2``. That term is linear
in the coefficients, so it only shifts the right-hand side.
"""

import torch
from torch import Tensor

from torch_spopinf.estimation.likelihoods.alternation import Restriction
from torch_spopinf.estimation.likelihoods.regression import Regression
from torch_spopinf.estimation.moments.sums import library_derivatives
from torch_spopinf.estimation.problem import Problem

RUNAWAY = 10.0  # noise this many times that of a model with no drift at all marks an iteration that will not return


class Midpoint(Regression):
    """The divergence term damps in proportion to the noise ``Q``, which raises the residual to ``Q0 + k Q^2``.

    That has a fixed point only up to ``Q = 2 Q0``. If the state forgets too much in one step there is none, the
    likelihood has no maximum, and the noise is held at that last value.
    """

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        # But for a library, the divergence is affine in the state and the signals, so their means decide its sum.
        derivatives = self.duration * problem.terms.affine_derivatives(self.mean, self.signal_mean)
        if problem.terms.library is not None:
            derivatives[problem.terms.further] = library_derivatives(problem)
        self._derivatives, self.offset = derivatives, (derivatives @ problem.coupling(self.power)).T / 2
        self._responses, self._ceiling = self.residuals, torch.full_like(self.power, torch.inf)

    def first_covariance(self) -> Tensor:
        """Return the least noise that any drift leaves, since a start above the fixed point can run away."""
        cross, squares = self._responses
        inverse = self.normal.inverse(self.power.diag(), self.problem.rows.support, correlated=False)
        explained = (inverse(cross / self.power[:, None]) * cross).sum(1)
        return ((squares.diagonal() - explained) / self.problem.count).clamp(min=self.noise_floor()).diag()

    def improve(self, covariance: Tensor, restriction: Restriction | None, last: bool) -> None:
        super().improve(covariance, restriction, last)
        if self._ceiling.isinf().all() and not (self.noise().diagonal() < RUNAWAY * self.power).all():
            self._find_ceiling(restriction)
            super().improve(self.weighting(), restriction, last)

    def restrict(self, problem: Problem) -> None:
        self.offset = (self._derivatives @ problem.coupling(self.weighting().diagonal())).T / 2
        super().restrict(problem)

    def noise(self) -> Tensor:
        covariance = super().noise()
        shrink = (self._ceiling / covariance.diagonal().clamp(min=self.noise_floor())).clamp(max=1).sqrt()
        return shrink[:, None] * covariance * shrink

    @property
    def noise_held(self) -> bool:
        return bool((super().noise().diagonal() > self._ceiling).any())

    def _find_ceiling(self, restriction: Restriction | None) -> None:
        """Start afresh without the divergence term, to measure ``Q0``."""
        offset = self.offset
        self.offset = torch.zeros_like(self.offset)
        self._start_from(self._responses)
        covariance = self.first_covariance()
        for _ in range(8):
            super().improve(covariance, restriction, last=False)
            covariance = self.weighting()
        self.offset = offset
        self._ceiling = 2 * covariance.diagonal()

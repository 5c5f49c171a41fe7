"""The multipliers' equation for a record with fewer transitions than terms: one factor, shared by the rounds.

The factor is that of the smaller space, the ``m`` rows or the ``r N`` residuals. It then preconditions conjugate
gradients on each round's own equation, which therefore reach the dense solution in a few steps.
"""

import torch
from torch import Tensor

from torch_spopinf.estimation.solvers.direct import MANY_ROWS, DirectSolver
from torch_spopinf.estimation.solvers.inverses import Inverse, SpectralInverse
from torch_spopinf.estimation.solvers.iterative import IterativeSolver, MultiplierEquation, Operator, multiplier_product
from torch_spopinf.estimation.solvers.transitions import TransitionInverse
from torch_spopinf.structure.rows import EnergyRows, Rows

FEWEST_ROWS = 2500  # below this (24 states) a new factor in every round is as fast
STALE = 10.0  # the condition number, from the noise's change, beyond which the steps cost more than a new factor
REDUCTION = 1e-5  # the sweeps of one round then reach the rounding of a direct solve
MOST_STEPS = 48  # twice what that takes at the stalest; more means that rounding has spoilt the factor


class PolishingSolver(IterativeSolver):
    """Conjugate gradients from a nearly exact inverse. If they stall, a direct solver takes over where one can."""

    thorough = True

    def __init__(self, inverse: Inverse, rows: Rows, near_inverse: Operator) -> None:
        super().__init__(MultiplierEquation(multiplier_product(inverse, rows), near_inverse), REDUCTION, MOST_STEPS)
        self.inverse = inverse
        self.rows = rows
        self.direct: DirectSolver | None = None

    def __call__(self, violation: Tensor) -> Tensor:
        if self.direct is None:
            multipliers = super().__call__(violation)
            if self.converged or len(self.rows) > MANY_ROWS:
                return multipliers
            self.direct = DirectSolver(self.inverse, self.rows)
            self.name = DirectSolver.name
            self.converged = True
        return self.direct(violation)


class ShortRecord:
    """The solvers of successive rounds, for `count` transitions under the features' `ridge` ``(p,)``."""

    def __init__(self, rows: Rows, ridge: Tensor, count: int) -> None:
        self.rows = rows
        self.ridge = ridge
        self.count = count
        self._factored: tuple[Tensor, Operator] | None = None  # the noise, and the inverse for it
        self._polishing: PolishingSolver | None = None

    def applies(self, inverse: Inverse) -> bool:
        """Whether the record is short, a factor is dear but within reach, and sharing one has not failed."""
        if self._polishing is not None and self._polishing.direct is not None:
            return False
        short = self.count < self.rows.support.shape[1] and len(self.rows) >= FEWEST_ROWS
        return short and (len(self.rows) <= MANY_ROWS or self._transitions_are_fewer(inverse))

    def solver(self, inverse: Inverse, noise: Tensor) -> DirectSolver | PolishingSolver:
        if self._factored is None or _change(self._factored[0], noise) > STALE:
            self._factored = noise, self._factor(inverse)
        factored_noise, near_inverse = self._factored
        if isinstance(near_inverse, DirectSolver) and factored_noise.equal(noise):
            return near_inverse
        self._polishing = PolishingSolver(inverse, self.rows, near_inverse)
        return self._polishing

    def _factor(self, inverse: Inverse) -> Operator:
        if not self._transitions_are_fewer(inverse):
            return DirectSolver(inverse, self.rows)
        assert isinstance(inverse, SpectralInverse) and isinstance(self.rows, EnergyRows)
        return TransitionInverse(inverse, self.rows, self.ridge, self.count)

    def _transitions_are_fewer(self, inverse: Inverse) -> bool:
        """Whether theirs is the smaller space, and the equation has the form that leads there."""
        diagonal_energy = isinstance(self.rows, EnergyRows) and self.rows.weight.ndim == 1
        ridge_alone = isinstance(inverse, SpectralInverse) and inverse.separable and bool(self.ridge.all())
        return diagonal_energy and ridge_alone and len(self.rows.support) * self.count < min(len(self.rows), MANY_ROWS)


def _change(before: Tensor, after: Tensor) -> float:
    """Return a bound on the condition number of ``K`` for one noise covariance against ``K`` for another."""
    root = torch.linalg.cholesky(before)
    half = torch.linalg.solve_triangular(root, torch.linalg.cholesky(after), upper=False)
    ratios = torch.linalg.svdvals(half).square()
    return float(ratios.max().clamp(min=1) / ratios.min().clamp(max=1))  # the ridge's part does not change

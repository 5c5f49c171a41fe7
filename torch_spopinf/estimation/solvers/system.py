"""The constrained linear system behind every update of the coefficients."""

from dataclasses import dataclass

from torch import Tensor

from torch_spopinf.estimation.solvers.direct import DirectSolver
from torch_spopinf.estimation.solvers.inverses import Inverse
from torch_spopinf.estimation.solvers.iterative import IterativeSolver
from torch_spopinf.structure.rows import Rows


@dataclass(frozen=True)
class ConstrainedSystem:
    """``K step + G^T lambda = force`` with ``G step = -violation``.

    With no violation, the map from force to step is the coefficients' covariance ``P``.
    """

    inverse: Inverse
    rows: Rows
    solver: DirectSolver | IterativeSolver

    def solve(self, force: Tensor, violation: Tensor | float = 0.0) -> tuple[Tensor, Tensor]:
        """Return the step ``(..., r, p)`` and the multipliers ``(..., m)``."""
        free = self.inverse(force)
        multipliers = self.solver(self.rows.apply(free) + violation)
        return free - self.inverse(self.rows.adjoint(multipliers)), multipliers

    def factored(self, remedy: str) -> "ConstrainedSystem":
        """Return the same system with the direct solver, for work with many right-hand sides."""
        if isinstance(self.solver, DirectSolver):
            return self
        return ConstrainedSystem(self.inverse, self.rows, DirectSolver(self.inverse, self.rows, remedy))

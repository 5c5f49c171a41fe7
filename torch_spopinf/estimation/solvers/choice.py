"""Which solver finds the multipliers of the constraint in a round of the fit. The first line that applies decides.

- A short record: one factorisation that all rounds share (`short`).
- A bounded or a sparse fit, or a constraint with few rows: a Cholesky factorisation (`direct`). "Few" is more for a
  problem on which conjugate gradients do badly.
- Otherwise: preconditioned conjugate gradients (`iterative`).
"""

from torch import Tensor

from torch_spopinf.estimation.problem import Problem
from torch_spopinf.estimation.solvers.direct import MANY_ROWS, DirectSolver
from torch_spopinf.estimation.solvers.gaussian import gaussian_equation
from torch_spopinf.estimation.solvers.inverses import Inverse, KroneckerInverse
from torch_spopinf.estimation.solvers.iterative import IterativeSolver, MultiplierEquation
from torch_spopinf.estimation.solvers.modal import Modes, has_modes
from torch_spopinf.estimation.solvers.normal import NormalMatrix
from torch_spopinf.estimation.solvers.short import ShortRecord
from torch_spopinf.estimation.solvers.system import ConstrainedSystem
from torch_spopinf.structure.rows import DenseRows, EnergyRows, Rows

FEW_ROWS = 600  # up to here the direct solver is the faster one
ILL_CONDITIONED = 1e8  # from this condition number on, one solve keeps under half the digits


class Solvers:
    """Builds each round's system, and keeps what the rounds can share. `spread` is the states' covariance."""

    def __init__(self, problem: Problem, normal: NormalMatrix, spread: Tensor) -> None:
        self.normal = normal
        self.spread = spread
        self.cg_failed = False
        self._modes: Modes | None = None
        self._short = ShortRecord(problem.rows, normal.ridge.features, problem.count)

    def system(self, problem: Problem, noise: Tensor) -> ConstrainedSystem:
        """Return the system for a noise covariance ``(r, r)``."""
        inverse = self.normal.inverse(noise, problem.rows.support, problem.model.correlated)
        return ConstrainedSystem(inverse, problem.rows, self._solver(problem, inverse, noise))

    def ill_posed(self, problem: Problem) -> bool:
        return self.normal.condition > ILL_CONDITIONED or problem.count < 2 * problem.width

    def prefers_direct(self, problem: Problem) -> bool:
        """Whether the direct solver is called for, unless the record is short enough for a solver of its own."""
        rows = problem.rows
        if _requires_direct(problem) or problem.options.solver != "auto":
            return _requires_direct(problem)
        hard = self.ill_posed(problem) or self.cg_failed or isinstance(rows, DenseRows) or not rows.support.all()
        return len(rows) <= (MANY_ROWS if hard else FEW_ROWS)

    def _solver(self, problem: Problem, inverse: Inverse, noise: Tensor) -> DirectSolver | IterativeSolver:
        rows = problem.rows
        if self._may_share_a_factor(problem) and self._short.applies(inverse):
            return self._short.solver(inverse, noise)
        if self.prefers_direct(problem):
            return DirectSolver(inverse, rows)
        # A round moves the noise by about this share of the last move, and solving far more finely would be wasted.
        reduction = min(max(problem.width / problem.count / 3, 1e-3), 0.05)
        return IterativeSolver(self._equation(inverse, rows, noise), reduction)

    def _may_share_a_factor(self, problem: Problem) -> bool:
        free_choice = problem.options.solver == "auto" and not _requires_direct(problem)
        return free_choice and problem.rows is self._short.rows and not self.cg_failed

    def _equation(self, inverse: Inverse, rows: Rows, noise: Tensor) -> MultiplierEquation:
        if self.cg_failed or not self.normal.suits_single or not isinstance(inverse, KroneckerInverse):
            return gaussian_equation(inverse, rows, noise, self.spread, None)
        if not has_modes(rows, noise, self.spread):
            return gaussian_equation(inverse, rows, noise, self.spread, self.normal.single_inverse)
        assert isinstance(rows, EnergyRows)
        if self._modes is None or not self._modes.suit(noise):
            self._modes = Modes(inverse.gram_inverse, rows, noise, self.spread)
        return self._modes.equation(noise)


def _requires_direct(problem: Problem) -> bool:
    """A bounded or a sparse fit solves for many right-hand sides, and one without rows for none."""
    options = problem.options
    return bool(options.bounded or options.sparse or not len(problem.rows) or options.solver == "direct")

"""The paper's Euler-Maruyama likelihood: weighted least squares in the moments, under the constraint."""

import math

import torch
from torch import Tensor

from torch_spopinf.estimation.frame import require_finite_features
from torch_spopinf.estimation.likelihoods.alternation import FLOOR, FitObjective, Restriction
from torch_spopinf.estimation.moments import sums
from torch_spopinf.estimation.problem import Problem, Step, redundant_signals, require_finite
from torch_spopinf.estimation.solvers.choice import Solvers
from torch_spopinf.estimation.solvers.iterative import IterativeSolver
from torch_spopinf.estimation.solvers.normal import NormalMatrix
from torch_spopinf.estimation.solvers.ridge import dimensionless_ridge, response_power, stated_ridge

MOST_SWEEPS = 6  # corrections with one noise covariance
REPAIRING_SWEEPS = 3  # those that an ill-posed direct solve takes to repair its own rounding
SLACK = 0.2  # the violation that rough solves may leave, as a share of the round's move
LEAST_SLACK, MOST_SLACK = 1e-13, 0.03  # and as a share of the coefficients: above rounding, yet too small to mislead
NEEDED = 0.1  # the violation, as a share of the tolerance, below which further steps of a solve are wasted
ROUGHEST = 0.25  # a solve must shrink its residual this much for the size of its move to show convergence
COLLAPSE = 1e-4  # an equation that leaves this share of its response unexplained is interpolating
DIGITS_LOST = 1e-10  # the relative error of the noise from which the residuals are measured anew
MOST_PASSES = 4  # such returns to the data, each of which costs as much as the first
EVIDENT = 10.0  # standard deviations of the test of the constraint
LOUDEST = 1e4  # the largest first noise of an equation, over its response's mean square
EPS = torch.finfo(torch.float64).eps


class Regression(FitObjective):
    """Holds the moments about the current coefficients, so that an iteration never touches the snapshots."""

    residuals: sums.Residuals
    _measured_at: Tensor  # the coefficients at which the residuals last came from the data
    _passes_left: int

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        given_ridge = stated_ridge(problem)  # first, so that a bad one is refused before the pass over the record

        gram, responses = self.accumulate()
        require_finite(responses.squares)
        require_finite_features(gram.diagonal()[problem.terms.further])
        self.duration, self.mean, self.spread = sums.state_statistics(problem, gram)
        self.signal_mean, _ = sums.feature_statistics(gram, problem.terms.forcing)
        self.redundant = redundant_signals(problem, gram)
        self.power = response_power(responses.squares, problem.count)

        self.ridge = given_ridge or dimensionless_ridge(problem, gram, self.power)
        self.normal = NormalMatrix(gram[: problem.width, : problem.width], self.ridge, self.power)
        self.condition = self.normal.condition
        self.solvers = Solvers(problem, self.normal, self.spread)

        self.offset = problem.zeros(problem.dim, problem.width)  # the gradient of a linear term in the cost
        self._collapsed = False
        self._noise_level = problem.zeros()
        self._start_from(responses)

    def accumulate(self) -> tuple[Tensor, sums.Residuals]:
        return sums.accumulate(self.problem)

    def first_covariance(self) -> Tensor:
        """Return a noise that weights all equations equally, which is how the paper starts."""
        if self.problem.options.ridge is not None:
            # A stated ridge is in the data's units, so the level of the noise matters. This is the paper's R = I.
            mean_step = self.duration / self.problem.count
            return (mean_step / self.problem.frame.scale.square()).diag()

        # Each equation gets the same noise energy, namely the mean of what they would have with no drift at all.
        energy = self.problem.energy.diagonal()
        variances = (energy * self.power).mean() / energy
        # An equation whose noise is far above its whole response would be ignored by the first round.
        return variances.clamp(FLOOR * self.power, LOUDEST * self.power).diag()

    def improve(self, covariance: Tensor, restriction: Restriction | None, last: bool) -> None:
        if self._is_collapsing():
            covariance = self.first_covariance()
        self._solve(covariance, restriction, last)
        if self._falls_back_to_direct():
            self.improve(covariance, restriction, last)

    def noise(self) -> Tensor:
        covariance = self.residuals.squares / self.problem.count
        return covariance if self.problem.model.correlated else covariance.diagonal().clamp(min=0).diag()

    def log_likelihood(self) -> float:
        problem = self.problem
        covariance = self.weighting()
        factor = torch.linalg.cholesky(covariance)
        misfit = torch.cholesky_solve(self.residuals.squares, factor).trace() / 2
        cost = problem.count * factor.diagonal().log().sum() + misfit + (self.offset * self.coefficients).sum()
        return -float(cost) - problem.dim * (problem.count * math.log(2 * math.pi) + problem.log_dt) / 2

    def innovations(self, step: Step) -> Tensor:
        table = sums.tabulate(self.problem, step)
        dt = self.problem.row_steps(step.dt)
        return ((table[-self.problem.dim :] - self.coefficients @ table[: self.problem.width]) * dt.sqrt()).T

    def constraint_cost(self) -> float:
        """The multipliers are the force that holds the fit back, so one free step along it gives the score test."""
        rows = self.problem.rows
        gram = self.normal.gram
        if not len(rows):
            return 0.0
        force = rows.adjoint(self.multipliers)
        step = self.normal.inverse(self.weighting(), rows.support, self.problem.model.correlated)(force)
        if (force * step).sum() < len(rows) + EVIDENT * math.sqrt(2 * len(rows)):  # chi-squared, if the rows hold
            return 0.0
        change, drift = (((each @ gram) * each).sum() for each in (step, self.coefficients + step))
        return float((change / drift).sqrt())

    def remeasure_if_rounded(self) -> bool:
        # `_move` updates the residual sums by subtraction, which loses more digits the further the coefficients go.
        squared_travel = (self.coefficients - self._measured_at).square()
        rounding = EPS * self.normal.gram.diagonal() + self.normal.jitter
        squares = self.residuals.squares.diagonal().clamp(min=EPS**2 * self.problem.count * self.power)
        noise_error = squared_travel @ rounding / squares
        relative_travel = (squared_travel.sum() / self.coefficients.square().sum()).sqrt()
        drift_error = EPS * self.condition * relative_travel

        is_singular = self.normal.jitter.any()  # then further passes would only wander along what the data do not see
        spoils_noise = noise_error.max() > DIGITS_LOST
        spoils_drift = drift_error > self.problem.options.tol / 2 and not is_singular
        if not self._passes_left or not (spoils_noise or spoils_drift):
            return False
        self.residuals = sums.measure_residuals(self.problem, self.coefficients)
        self._measured_at = self.coefficients
        self._passes_left = max(self._passes_left - (2 if is_singular else 1), 0)
        return True

    def restrict(self, problem: Problem) -> None:
        self._move(-self.coefficients.where(~problem.rows.support, 0))
        super().restrict(problem)
        self._passes_left = MOST_PASSES

    def _solve(self, covariance: Tensor, restriction: Restriction | None, last: bool) -> None:
        """Correct the coefficients for one noise covariance, in as few sweeps as the next noise update needs."""
        self.system = self.solvers.system(self.problem, covariance)
        self._rescale_multipliers(covariance)
        self._relax_near_tolerance()
        factor = torch.linalg.cholesky(covariance)
        before = self.coefficients
        for sweeps in range(1, MOST_SWEEPS + 1):
            force = torch.cholesky_solve(self.residuals.cross, factor) - self.offset
            self._move(self.constrained_step(force, restriction))
            if not last and self._swept_enough(sweeps, before):
                return

    def _rescale_multipliers(self, covariance: Tensor) -> None:
        """The multipliers scale as one over the noise. Left as they were, they could be a far worse start than none."""
        level = covariance.diagonal().log().mean().exp()
        self.multipliers = self.multipliers * (self._noise_level / level)
        self._noise_level = level

    def _relax_near_tolerance(self) -> None:
        """The last round only confirms that nothing moves, which takes a third of the steps."""
        solver = self.system.solver
        if isinstance(solver, IterativeSolver) and not solver.thorough and (violation := self._violation()):
            needed = NEEDED * self.problem.options.tol * self.coefficients.norm()
            solver.relax(min(float(needed / violation), ROUGHEST))

    def _violation(self) -> Tensor:
        """Return how far the coefficients are from satisfying the rows."""
        return (self.coefficients - self.problem.rows.project(self.coefficients)).norm()

    def _swept_enough(self, sweeps: int, before: Tensor) -> bool:
        """A thorough solve only has its own error to repair; the others are rough by design."""
        if self.system.solver.thorough:
            return sweeps >= (REPAIRING_SWEEPS if self.solvers.ill_posed(self.problem) else 1)
        return self._nearly_feasible(before)

    def _falls_back_to_direct(self) -> bool:
        """Note the first failure of conjugate gradients, and say whether the direct solver now takes over."""
        if self.system.solver.converged or self.solvers.cg_failed:
            return False
        self.solvers.cg_failed = True
        return self.solvers.prefers_direct(self.problem)

    def _nearly_feasible(self, before: Tensor) -> bool:
        """Whether rough solves have come close enough to the constraint for the noise update to mean something."""
        size = self.coefficients.norm()
        allowed = (SLACK * (self.coefficients - before).norm()).clamp(LEAST_SLACK * size, MOST_SLACK * size)
        return bool(self._violation() <= allowed) or not self.system.solver.converged

    def _is_collapsing(self) -> bool:
        """Whether an equation has begun to interpolate its data, after which the weights stay as they started.

        With no more transitions than terms, the likelihood grows without limit as any one noise goes to zero. Following
        it would leave half the equations with no noise at all, and the others with all the misfit.
        """
        if self.problem.count > self.problem.rows.support.sum(1).max():
            return False
        if self.coefficients.any() and (self.noise().diagonal() < COLLAPSE * self.power).any():
            self._collapsed = True
        return self._collapsed

    def _move(self, step: Tensor) -> None:
        """Add a step to the coefficients, and update the sums of the residuals without returning to the data."""
        cross, squares = self.residuals
        new_cross = cross - step @ self.normal.gram
        drop = step @ (cross + new_cross).T
        self.coefficients = self.coefficients + step
        self.residuals = sums.Residuals(new_cross, squares - (drop + drop.T) / 2)

    def _start_from(self, responses: sums.Residuals) -> None:
        """Return to zero coefficients, where the residuals are the responses."""
        self.residuals, self.multipliers = responses, self.problem.zeros(len(self.problem.rows))
        self.coefficients = self._measured_at = torch.zeros_like(responses.cross)
        self._passes_left = MOST_PASSES

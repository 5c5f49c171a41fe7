"""The paper's Algorithm 1: update the coefficients for the noise, and the noise for the coefficients, in turn.

Each of the two updates has a closed form. They are repeated because each needs the other's result.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torch_spopinf._progress import progress
from torch_spopinf.estimation.problem import Problem, Step
from torch_spopinf.estimation.solvers.ridge import Ridge
from torch_spopinf.estimation.solvers.system import ConstrainedSystem

FLOOR = 1e-12  # the least share of a response's mean square that counts as noise when equations are weighted
RESTRICTED_TOLERANCE = 1e-6  # the interior-point method behind a restriction gives no more digits

Restriction = Callable[[ConstrainedSystem, Tensor], Tensor]
"""Given the system and the coefficients that it leads to, returns the force that moves them into an allowed set."""
PLAIN_STEPS = 5  # well-posed fits finish by then, exactly as the paper's algorithm does
MEMORY = 8
LONGEST = 2.0  # the largest jump in a log-variance


class FitObjective(ABC):
    """A likelihood, with the current coefficients of the search for its maximum. All is in the problem's frame."""

    problem: Problem
    coefficients: Tensor  # (r, p)
    system: ConstrainedSystem  # as of the last update
    multipliers: Tensor  # (m,)
    ridge: Ridge
    power: Tensor  # (r,): each response's mean(dt y^2), which is what the noise variance would be with no drift
    condition: float
    redundant: list[int]  # the signals whose terms the data do not identify
    observation_variance: Tensor | None = None
    noise_settled = True  # false while a noise that is found by iteration, not in closed form, is still moving

    @abstractmethod
    def first_covariance(self) -> Tensor:
        """Return the noise covariance ``(r, r)`` to start from."""

    @abstractmethod
    def improve(self, covariance: Tensor, restriction: Restriction | None, last: bool) -> None:
        """Move the coefficients towards the best for this noise; all the way if no update will follow."""

    @abstractmethod
    def noise(self) -> Tensor:
        """Return the noise covariance ``(r, r)`` that suits the current coefficients."""

    @abstractmethod
    def log_likelihood(self) -> float:
        """Return the log-density of the transitions in the frame, at the current coefficients and their noise."""

    @abstractmethod
    def innovations(self, step: Step) -> Tensor:
        """Return the residuals ``(n, r)`` of transitions, scaled to be alike in distribution if the model is right."""

    @property
    def noise_held(self) -> bool:
        """Whether the likelihood had no maximum, so that the noise was held at a limit."""
        return False

    def estimate(self) -> Tensor:
        """Return the coefficients to report."""
        return self.coefficients

    def noise_floor(self) -> Tensor:
        """Return the variances ``(r,)`` below which the noise cannot be told from none."""
        return FLOOR * self.power

    def sigma_error(self) -> Tensor:
        """Return the relative standard error of each noise amplitude, ``(r,)``."""
        return torch.full_like(self.power, (2 * self.problem.count) ** -0.5)

    def constraint_cost(self) -> float:
        """Return the share of the drift that would change without the constraint; 0 if that is chance, or unknown."""
        return 0.0

    def remeasure_if_rounded(self) -> bool:
        """Go back to the data if the working sums have lost their digits, and say whether that was so."""
        return False

    def restrict(self, problem: Problem) -> None:
        """Carry on with a smaller support, or with another correlation between the rows."""
        self.problem, self.coefficients = problem, self.coefficients.where(problem.rows.support, 0)
        self.multipliers = problem.zeros(len(problem.rows))

    def weighting(self) -> Tensor:
        """Return the noise covariance made safe to invert: noise-free and unforced equations are ordinary input."""
        covariance = self.noise()
        root = covariance.diagonal().clamp(min=self.noise_floor()).sqrt()
        if not self.problem.model.correlated:
            return root.square().diag()
        values, vectors = torch.linalg.eigh((covariance / root[:, None] / root).fill_diagonal_(1))
        return root[:, None] * ((vectors * values.clamp(min=1e-10)) @ vectors.T) * root

    def cost(self) -> float:
        """Return the penalised negative log-likelihood, corrected to first order for any violation of the rows."""
        penalty = (self.ridge.matrix * self.coefficients.square()).sum() / 2
        return float(penalty + self.multipliers @ self.problem.rows.apply(self.coefficients)) - self.log_likelihood()

    def constrained_step(self, force: Tensor, restriction: Restriction | None) -> Tensor:
        """Return the step for the likelihood's gradient `force`, and update the multipliers.

        With the normal matrix ``K``, the ridge ``Gamma`` and the constraint ``G theta = 0``, it solves::

            K step + G^T change_of_multipliers = force - Gamma theta - G^T multipliers
            G step = -G theta

        Solving for a correction, not for the coefficients, makes each update repair the rounding of the one before.
        """
        rows = self.problem.rows
        ridge_force = self.ridge.matrix * self.coefficients
        constraint_force = rows.adjoint(self.multipliers)
        force = force - ridge_force - constraint_force
        violation = rows.apply(self.coefficients)
        step, change_of_multipliers = self.system.solve(force, violation)
        if restriction is not None:
            force = force + restriction(self.system, self.coefficients + step)
            step, change_of_multipliers = self.system.solve(force, violation)
        self.multipliers = self.multipliers + change_of_multipliers
        return step


class Convergence(NamedTuple):
    converged: bool
    iterations: int
    change: float  # the coefficients' last change, relative to their size


def alternate(objective: FitObjective, covariance: Tensor, restriction: Restriction | None = None) -> Convergence:
    """Iterate from a first noise covariance until the coefficients change by less than the tolerance."""
    options = objective.problem.options
    tolerance = options.tol if restriction is None else max(options.tol, RESTRICTED_TOLERANCE)
    accelerator = Accelerator()
    units = objective.power.rsqrt()[:, None]  # which make the equations comparable
    with progress("Fitting", unit="iteration") as bar:
        for iteration in range(1, options.max_iter + 1):
            is_last = iteration == options.max_iter

            # The coefficients, for the present noise.
            before = objective.coefficients
            objective.improve(covariance, restriction, is_last)
            size = (units * objective.coefficients).norm().clamp(min=1e-100)
            change = float((units * (objective.coefficients - before)).norm() / size)

            # Near the end, check whether rounding has spoiled the sums. If so, they are measured again.
            is_near_the_end = change < max(tolerance, 1e-4) or is_last
            if is_near_the_end and objective.remeasure_if_rounded():
                accelerator = Accelerator()  # its history rests on the spoiled sums
            elif change <= tolerance and objective.system.solver.converged and objective.noise_settled:
                return Convergence(True, iteration, change)

            # The noise, for those coefficients.
            covariance = accelerator.next(covariance, objective.weighting(), objective.cost)
            bar.update()
    return Convergence(False, options.max_iter, change)


class Accelerator:
    """Anderson acceleration of the noise update, for the ill-conditioned fits whose alternation creeps.

    It extrapolates the fixed-point iteration on the noise covariance, and takes back a jump that did harm.
    """

    def __init__(self) -> None:
        self.steps = 0
        self.history: list[tuple[Tensor, Tensor]] = []  # each update's result, and how far it moved
        self.plain_update: Tensor | None = None  # what the last jump replaced, to fall back on
        self.cost = math.inf
        self.stretch = 1.0

    def next(self, used: Tensor, updated: Tensor, cost: Callable[[], float]) -> Tensor:
        """Return the covariance to try next, given that `used` led to `updated` at the given cost."""
        self.steps += 1
        if self.steps < PLAIN_STEPS:
            return updated
        result = _coordinates(updated)
        move = result - _coordinates(used)
        reached = cost()
        if self.plain_update is not None and self._jump_did_harm(reached, move):
            fallback = self.plain_update
            self.plain_update = None
            self.history = []
            self.stretch = 1.0
            return fallback
        self.history = [*self.history[-MEMORY:], (result, move)]
        self.cost = reached
        if len(self.history) < 2:
            return updated
        results, moves = (torch.stack(side).diff(dim=0) for side in zip(*self.history, strict=True))
        jump = -results.T @ (torch.linalg.pinv(moves.T, rtol=1e-8) @ move)
        if jump @ move < 0:  # that aims at a saddle which the iteration is leaving, so hasten the leaving instead
            self.stretch *= 2
            jump = (self.stretch - 1) * move
        else:
            self.stretch = 1.0
        self.plain_update = updated
        return _covariance(result + jump / (jump.abs().max() / LONGEST).clamp(min=1), len(updated))

    def _jump_did_harm(self, cost: float, move: Tensor) -> bool:
        """Whether the cost rose, without the iteration coming much nearer to its fixed point."""
        _, last_move = self.history[-1]
        return cost > self.cost + 1e-6 and bool(move.norm() > last_move.norm() / 2)


def _coordinates(covariance: Tensor) -> Tensor:
    """Return unit-free coordinates in which every point is a covariance: log-variances and correlations' factors."""
    factor = torch.linalg.cholesky(covariance)
    slopes = (factor / factor.diagonal()[:, None]).asinh()
    return slopes.diagonal_scatter(covariance.diagonal().log()).flatten()


def _covariance(coordinates: Tensor, dim: int) -> Tensor:
    matrix = coordinates.view(dim, dim)
    factor = matrix.tril().sinh().fill_diagonal_(1)
    factor = factor / factor.norm(dim=1, keepdim=True) * (matrix.diagonal() / 2).exp()[:, None]
    return factor @ factor.T

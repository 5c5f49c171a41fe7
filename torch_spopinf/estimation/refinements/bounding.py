"""The most likely model that has a trapping ball.

For a fixed centre ``c`` the condition ``X = sym J(c) + margin <= 0`` is linear in the coefficients, so the fit stays
convex. Its dual has one unknown for each entry of ``X``, and its Hessian is the covariance of ``X``. The centre decides
how much likelihood is lost, so it is optimised too, by Gauss-Newton steps from several starts.

Far outside the data's cloud the Jacobian hangs on terms that the data hardly see, so a centre there costs little
likelihood, and gives a ball thousands of times the data's size in which the model may roam. The centre therefore
minimises the loss times ``1 + (d / DISTANCE)^2``, with ``d`` its distance from the mean in standard deviations.

With signals that multiply the states there is one such condition at each corner of their range, about the same centre.
"""

import math
from functools import reduce
from typing import NamedTuple

import torch
from torch import Tensor

from torch_spopinf.data.oddities import keeps_growing
from torch_spopinf.errors import ConstraintError, SPOpInfError, option, wording
from torch_spopinf.estimation.likelihoods.alternation import Convergence, FitObjective, alternate
from torch_spopinf.estimation.problem import Problem
from torch_spopinf.estimation.refinements import semidefinite
from torch_spopinf.estimation.solvers.system import ConstrainedSystem
from torch_spopinf.structure import certificate
from torch_spopinf.structure.drift import driven_drift, symmetric
from torch_spopinf.structure.monomials import cubic_form
from torch_spopinf.structure.rows import generic_member
from torch_spopinf.structure.signals import holding

MOST_STATES = 40
MOST_UNKNOWNS = 2000  # of the dual, whose matrix is factored some thousands of times
FEW_STATES = 12  # up to here the centre is sought from more starts
ROUGH, EXACT = 1e-3, 1e-10  # the relative duality gap while the centre is sought, and for the step itself
MARGIN = 1e-3  # the rate of decay demanded, as a share of the drift's typical rate
DISTANCE = 10.0
THINNEST = 0.01  # the least standard deviation that a direction counts as having, as a share of the cloud's radius
SETTLED = 0.01  # the gain in nats, or as a share of the loss, under which the centre stays where it is


def require_conservation(problem: Problem) -> None:
    """Raise unless every model of the class conserves the energy, without which no ball can trap it."""
    if problem.terms.library is not None:
        raise ConstraintError(
            f"{option('bounded', True)} cannot hold further terms to a bound. Leave it out, and see whether "
            f"{wording('certificate()', '`spopinf show`')} finds one, as it does where cubic terms damp every state."
        )
    if problem.options.solver == "cg":
        raise SPOpInfError(f"{option('bounded', True)} needs the direct solver. Leave out {option('solver')}.")
    if problem.dim > MOST_STATES:
        raise SPOpInfError(
            f"{option('bounded', True)} handles up to {MOST_STATES} states, and this model has {problem.dim}. Keep "
            f"fewer states, or leave out {option('bounded')} and check "
            f"{wording('certificate()', 'it with `spopinf show`')}."
        )
    if (unknowns := len(_corners(problem)) * problem.terms.products) > MOST_UNKNOWNS:
        raise SPOpInfError(
            f"{option('bounded', True)} would have {unknowns:,} conditions over these inputs and seasons, and handles "
            f"{MOST_UNKNOWNS:,}. Keep fewer states, harmonics or bilinear inputs, or check "
            f"{wording('certificate()', 'it with `spopinf show`')} instead."
        )
    quadratic = torch.tensordot(problem.energy, problem.terms.unpack(generic_member(problem.rows)).quadratic, 1)
    if cubic_form(quadratic).abs().max() > 1e-9 * quadratic.norm() + 1e-15:
        raise ConstraintError(
            f"{option('bounded', True)} needs a constraint that conserves the whole energy, and this one leaves some "
            f"of it free. Use {option('constraint', 'energy')} or a weighted energy with no excluded monomials, or "
            f"leave out {option('bounded')}."
        )


def bound(objective: FitObjective, convergence: Convergence) -> tuple[Convergence, float]:
    """Move a finished fit to the best one with a certificate, and return the log-likelihood given up."""

    def certified() -> bool:
        problem = objective.problem
        coefficients = problem.rows.project(objective.coefficients)
        ball = certificate.certificate_over(problem.terms, coefficients, problem.energy, problem.input_range)
        return ball is not None

    if certified():
        return convergence, 0.0
    before, problem = objective.log_likelihood(), objective.problem
    if problem.options.sparse:  # a state's own damping may be too weak to detect, yet the bound needs it
        damping = torch.zeros_like(problem.rows.support)
        damping[:, problem.terms.linear].diagonal().fill_(True)
        objective.restrict(problem.on_support(problem.rows.support | damping & problem.model.support.to(damping)))
    bounded = alternate(objective, objective.weighting(), _Trap(objective))
    if not certified():
        _refuse_growth(problem)
        raise ConstraintError(
            "The bounded fit did not reach a model whose certificate verifies, since the problem is too "
            f"ill-conditioned. Add {option('shrinkage')}, or keep fewer states."
        )
    given_up = max(before - objective.log_likelihood(), math.ulp(before))
    return bounded._replace(iterations=convergence.iterations + bounded.iterations), given_up


def _refuse_growth(problem: Problem) -> None:
    if all(keeps_growing(run.states) for run in problem.record.runs):
        raise ConstraintError(
            "The data grow to the end of the record and show nothing that would stop them, so no bounded model fits "
            f"them. Add data in which the growth levels off, or leave out {option('bounded')}."
        )


def _corners(problem: Problem) -> Tensor:
    """Return the signals ``(n, k)`` at which the condition must hold; one empty row for a model without any."""
    return problem.model.signals.corners(problem.input_range)


class _Trial(NamedTuple):
    """The bounded fit about one centre, for one noise covariance."""

    center: Tensor
    hessian: Tensor
    dual: Tensor
    coefficients: Tensor
    loss: float  # in nats
    score: float  # the loss, weighted by the centre's distance


class _Trap:
    """The restriction to models that are trapped. Centres are in variables where the energy is a sphere."""

    def __init__(self, objective: FitObjective) -> None:
        problem, sample = objective.problem, objective.problem.record.sample(1024)
        assert sample is not None
        self.terms, self.corners = problem.terms, _corners(problem)
        self.block = semidefinite.SymmetricBasis(problem.dim, problem.record.device)
        self.basis = semidefinite.SymmetricBasis(problem.dim, problem.record.device, len(self.corners))
        self.root = torch.linalg.cholesky(problem.energy).T
        self.inverse_root = self.root.inverse()
        (step,) = problem.steps(sample)
        polynomial = holding(driven_drift(self.terms, objective.coefficients), problem.frame.signals(step.signals))
        states = problem.frame.states(step.start)
        drift, states = polynomial(states) @ self.root.T, states @ self.root.T
        sums = [problem.zeros() + len(states), states.sum(0), states.T @ states, drift.square().sum()]
        problem.record.total(*sums)
        self.mean, products, speed = (total / sums[0] for total in sums[1:])
        cloud = products - self.mean[:, None] * self.mean
        radius = math.sqrt(max(float(cloud.trace()), 1e-12))
        self.cloud = cloud + (THINNEST * radius) ** 2 * self.block.eye
        self.margin = MARGIN * (math.sqrt(speed) / radius or 1 / problem.record.dt)
        self.trial: _Trial | None = None
        self.system, self.moving = objective.system, True

    def __call__(self, system: ConstrainedSystem, free: Tensor) -> Tensor:
        """Return the force that takes the coefficients from `free`, the best without the bound, to the best with it."""
        fresh, self.system, self.free = system is not self.system, system, free
        if self.trial is None:
            starts = sorted(filter(None, map(self._try, self._starts())), key=lambda trial: trial.score)
            trial = min(
                map(self._descend, starts[: 2 if len(free) <= FEW_STATES else 1]), key=lambda t: t.score, default=None
            )
        elif not fresh:
            trial = self.trial
        elif not self.moving:
            trial = self.trial._replace(hessian=self._hessian(self.trial.center))
        else:
            trial = self._try(self.trial.center)
            if trial is not None:
                before, trial = trial.score, self._descend(trial)
                self.moving = before - trial.score > SETTLED * max(trial.score, 1)
        dual = None if trial is None else self._dual(trial.center, trial.hessian, gap=EXACT)
        if trial is None or dual is None:
            raise ConstraintError(
                "No model with these terms has a trapping ball: the constraint or the support leaves a direction that "
                f"nothing can damp. {wording('Allow the diagonal linear terms in support, or leave', 'Leave')} out "
                f"{option('bounded')}."
            )
        self.trial = trial
        return -self._pull(trial.center, dual)

    def _starts(self) -> list[Tensor]:
        operators = self.terms.frozen(self.free, self.corners if self.terms.signals else None)
        spherical = certificate.change_variables(operators, self.root)
        starts = [self.mean, *(certificate.central_path(spherical, reach)[-1] for reach in certificate.REACHES[:2])]
        axes = 4 * self.cloud / self.cloud.diagonal().sqrt()[:, None] if len(self.free) <= FEW_STATES else []
        return starts + [self.mean + sign * axis for axis in axes for sign in (1, -1)]

    def _slopes(self, center: Tensor) -> list[Tensor]:
        state = self.inverse_root @ center
        return [self.terms.affine_derivatives(state, corner) @ self.inverse_root for corner in self.corners]

    def _condition(self, center: Tensor, coefficients: Tensor) -> Tensor:
        """Return the coordinates of ``sym J(center)`` at each corner, for coefficients ``(..., r, p)``."""
        return torch.cat([self.block.vector(self.root @ (coefficients @ part)) for part in self._slopes(center)], -1)

    def _pull(self, center: Tensor, dual: Tensor) -> Tensor:
        """The adjoint of `_condition`."""
        parts = zip(dual.chunk(len(self.corners), -1), self._slopes(center), strict=True)
        return reduce(torch.add, (self.root.T @ self.block.matrix(part) @ slopes.T for part, slopes in parts))

    def _dual(self, center: Tensor, hessian: Tensor, offset: Tensor | float = 0.0, gap: float = ROUGH) -> Tensor | None:
        target = self._condition(center, self.free) + self.margin * self.basis.vector(self.basis.eye) + offset
        return semidefinite.minimize(hessian, target, self.basis, gap, slack=self.margin / 10)

    def _hessian(self, center: Tensor) -> Tensor:
        units = torch.ones_like(self.basis.norms).diag()
        return symmetric(self._condition(center, self.system.solve(self._pull(center, units))[0]))

    def _try(self, center: Tensor) -> _Trial | None:
        hessian = self._hessian(center)
        dual = self._dual(center, hessian)
        if dual is None:
            return None
        coefficients = self.free - self.system.solve(self._pull(center, dual))[0]
        loss = float(dual @ hessian @ dual) / 2
        return _Trial(center, hessian, dual, coefficients, loss, loss * self._remoteness(center))

    def _remoteness(self, center: Tensor) -> float:
        return 1 + float((center - self.mean) @ torch.linalg.solve(self.cloud, center - self.mean)) / DISTANCE**2

    def _descend(self, trial: _Trial) -> _Trial:
        """Improve the centre by treating its move as further coefficients, held by a spring of adaptive stiffness."""
        reach = 4 / max(trial.loss, 1)
        for _ in range(25):
            quadratic = certificate.change_variables(self.terms.unpack(trial.coefficients), self.root).quadratic
            slopes = self.block.vector(certificate.jacobian_slopes(quadratic)).repeat(1, len(self.corners))
            prior = 2 * trial.loss / (DISTANCE**2 * self._remoteness(trial.center))
            give = 1 / (1 / reach + prior)
            inwards, response = give * prior * (self.mean - trial.center), give * self.cloud @ slopes
            dual = self._dual(trial.center, trial.hessian + slopes.T @ response, inwards @ slopes)
            moved = None if dual is None else self._try(trial.center + inwards - response @ dual)
            gain = -math.inf if moved is None else trial.score - moved.score
            trial, reach = (moved, 4 * reach) if moved is not None and gain > 0 else (trial, reach / 6)
            if abs(gain) < SETTLED / 3 * max(trial.score, 1):
                break
        return trial

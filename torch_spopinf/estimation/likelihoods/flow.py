"""The likelihood of a coarsely sampled record, built on the integrated flow.

A transition is Gaussian about the RK4 flow of its start, with covariance ``C = int Phi Q Phi^T ds``, where ``Phi``
propagates a kick at time ``s`` to the transition's end. Gauss-Newton steps in the coefficients, with ``C`` held fixed,
alternate with fixed-point updates of ``Q``. The normal matrix has no Kronecker structure, so the cost grows as ``r^7``.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torch_spopinf.errors import DataError, SPOpInfError, option
from torch_spopinf.estimation.likelihoods.alternation import FitObjective, Restriction, alternate
from torch_spopinf.estimation.likelihoods.midpoint import Midpoint
from torch_spopinf.estimation.likelihoods.regression import Regression
from torch_spopinf.estimation.moments.sums import add_upper_product
from torch_spopinf.estimation.problem import Problem, Step
from torch_spopinf.estimation.solvers.direct import DirectSolver
from torch_spopinf.estimation.solvers.inverses import DenseInverse
from torch_spopinf.estimation.solvers.system import ConstrainedSystem
from torch_spopinf.integration.sde import rk4

MOST_SUBSTEPS = 64
PROBES = 64  # states from which the substeps are chosen
CHUNK = 1 << 21  # entries in the largest array of a chunk


class _Linearization(NamedTuple):
    """A chunk of transitions, whitened so that each residual is standard normal if the model is right."""

    nodes: Tensor  # (s, n, r): the path from each start
    weights: Tensor  # (s, n): Simpson's rule along it
    propagators: Tensor  # (s, n, r, r): whitening times Phi
    whitening: Tensor  # (n, r, r): the inverse of C's Cholesky factor
    residuals: Tensor  # (n, r)


class FlowLikelihood(FitObjective):
    """Starts from the midpoint fit, and passes over the record a few times a round."""

    most_states: float = 16
    turn = 0.25  # the most that the fastest mode may turn in one substep

    def __init__(self, problem: Problem) -> None:
        if problem.dim > self.most_states:
            raise SPOpInfError(
                f"{option('scheme', 'flow')} handles up to {self.most_states} states, and this model has "
                f"{problem.dim}. Use {option('scheme', 'midpoint')}, or keep fewer states."
            )
        if problem.options.solver == "cg":
            raise SPOpInfError(f"{option('scheme', 'flow')} has no matrix-free solver. Leave out {option('solver')}.")
        start = _closed_form(Midpoint, problem, "midpoint")
        if start.noise_held or start.normal.jitter.any():  # the divergence term pushes along what the data do not see
            start = _closed_form(Regression, problem, "euler")
        self.problem, self.coefficients, self.multipliers = problem, start.coefficients, start.multipliers
        self.ridge, self.power, self.condition = start.ridge, start.power, start.condition
        self.redundant = start.redundant
        self._noise, self._substeps = start.weighting(), 4
        self._jitter = 1e6 * start.normal.jitter  # it only shortens the steps, which an inexact Jacobian needs more of

    def first_covariance(self) -> Tensor:
        return self._noise

    def improve(self, covariance: Tensor, restriction: Restriction | None, last: bool) -> None:
        self._resolve()
        rows, kept = self.problem.rows, self.problem.rows.support.flatten()
        normal, force = self._normal_equations(covariance)
        if not normal.isfinite().all():
            raise DataError(
                "The flow overflows within one step, so the record is too coarse or too short for "
                f"{option('scheme', 'flow')}. Sample more finely, add {option('shrinkage')}, or use "
                f"{option('scheme', 'euler')}."
            )
        normal += (self.ridge.matrix + self._jitter / covariance.diagonal()[:, None]).flatten().diag()
        inverse, force = DenseInverse(normal[kept][:, kept], rows.support), force.view_as(self.coefficients)
        self.system = ConstrainedSystem(inverse, rows, DirectSolver(inverse, rows))
        step = self.constrained_step(force, restriction)
        # A step that gains under a nat is safe, and part of a restricted step would not meet the restriction.
        searching = restriction is None and step.flatten() @ normal @ step.flatten() > 1
        self.coefficients = self.coefficients + (self._step_length(step, covariance) if searching else 1.0) * step
        self._update_noise(covariance)
        size = covariance.diagonal().sqrt()
        moved = ((self.weighting() - covariance) / size[:, None] / size).abs().max()
        self.noise_settled = bool(moved <= max(self.problem.options.tol, 1e-6))

    def noise(self) -> Tensor:
        return self._noise

    def log_likelihood(self) -> float:
        return self._log_likelihood

    def innovations(self, step: Step) -> Tensor:
        residuals = self._linearize(step, self.weighting()).residuals
        return residuals @ torch.linalg.cholesky(self.weighting()).T

    def _resolve(self) -> None:
        """Raise the number of substeps to what the current drift needs. Lowering it again could cycle."""
        (step,) = self.problem.steps(self.problem.sample(max(PROBES, 4 * self.problem.sites)))
        turn = float((self._fastest_rates(step) * step.dt).max().nan_to_num(math.inf).clamp(max=MOST_SUBSTEPS))
        self._substeps = min(max(2 * math.ceil(turn / self.turn / 2), self._substeps), MOST_SUBSTEPS)

    def _fastest_rates(self, step: Step) -> Tensor:
        slopes = self.problem.jacobian(self.coefficients, self.problem.frame.states(step.start), step.signals)
        return torch.linalg.eigvals(slopes).abs().amax(1)

    def _normal_equations(self, covariance: Tensor) -> tuple[Tensor, Tensor]:
        """Return the Gauss-Newton matrix and the gradient, over all the coefficients in row-major order."""
        size = self.coefficients.numel()
        normal, force = self.problem.zeros(size, size), self.problem.zeros(size)
        for transitions, chunk in self._chunks(covariance):
            signals = self.problem.frame.signals(transitions.signals)
            regressors = self.problem.terms.features(chunk.nodes, signals) * chunk.weights[..., None]
            design = torch.einsum("snij,snf->nijf", chunk.propagators, regressors).reshape(-1, size)
            add_upper_product(normal, design.T, 1.0)
            force += chunk.residuals.flatten() @ design
        self.problem.record.total(normal, force)
        return normal.triu() + normal.triu(1).T, force

    def _chunks(self, covariance: Tensor) -> Iterator[tuple[Step, _Linearization]]:
        size = max(CHUNK // (self.problem.dim**2 * max(self.problem.width, 4 * self._substeps)), 64)
        for (step,) in map(self.problem.steps, self.problem.record.chunks(size)):
            yield step, self._linearize(step, covariance)

    def _path(self, coefficients: Tensor, step: Step) -> Tensor:
        drift, nodes = self.problem.drift(coefficients, step.signals), [self.problem.frame.states(step.start)]
        for _ in range(self._substeps):
            nodes.append(rk4(lambda states: step.dt[:, None] * drift(states), nodes[-1], 1 / self._substeps))
        return torch.stack(nodes)

    def _linearize(self, step: Step, covariance: Tensor) -> _Linearization:
        frame, substep = self.problem.frame, step.dt.expand(len(step.start)) / self._substeps
        nodes = self._path(self.coefficients, step)
        signals = None if step.signals is None else step.signals.repeat(len(nodes), 1)
        slopes = self.problem.jacobian(self.coefficients, nodes.flatten(0, 1), signals).unflatten(0, nodes.shape[:2])
        turns = (slopes[1:] + slopes[:-1]) * (substep[:, None, None] / 2)
        eye = torch.ones_like(frame.scale).diag()
        hops = eye + turns @ (eye + turns @ (eye / 2 + turns / 6))  # the exponential, to third order
        backwards = [eye.expand_as(hops[0])]
        for hop in hops.flip(0):
            backwards.append(backwards[-1] @ hop)
        propagators = torch.stack(backwards[::-1])
        simpson = substep.new_tensor([1, *[4, 2] * (self._substeps // 2 - 1), 4, 1])
        weights = simpson[:, None] * substep / 3
        spread = torch.einsum("snik,snjk->nij", propagators @ covariance, propagators * weights[..., None, None])
        whitening = torch.linalg.solve_triangular(torch.linalg.cholesky_ex(spread).L, eye, upper=False)
        residuals = (whitening * (frame.states(step.end) - nodes[-1])[:, None]).sum(-1)
        return _Linearization(nodes, weights, whitening @ propagators, whitening, residuals)

    def _step_length(self, step: Tensor, covariance: Tensor) -> float:
        """Return the first of a few falling lengths that lowers the misfit, with the whitening held fixed."""
        for lengths in ([0.0, 1.0], [0.0, 0.5, 0.2, 0.05]):
            trials = [self.coefficients + length * step for length in lengths]
            misfits = self._misfits(trials, covariance)
            self.problem.record.total(misfits)
            misfits += torch.stack([(self.ridge.matrix * trial.square()).sum() for trial in trials])
            for length, misfit in zip(lengths, misfits, strict=True):
                if misfit < misfits[0]:
                    return length
        return 0.01

    def _misfits(self, trials: list[Tensor], covariance: Tensor) -> Tensor:
        """Return this shard's sum of squared residuals for some coefficients, of which the first are its own."""
        misfits = self.problem.zeros(len(trials))
        for transitions, chunk in self._chunks(covariance):
            end = self.problem.frame.states(transitions.end)
            ends = torch.stack([chunk.nodes[-1], *(self._path(trial, transitions)[-1] for trial in trials[1:])])
            misfits += (chunk.whitening * (end - ends)[:, :, None]).sum(-1).square().sum((1, 2))
        return misfits

    def _update_noise(self, covariance: Tensor) -> None:
        """Rescale ``Q`` by the ratio of the sides of its score equation, ``int Phi^T (u u^T - C^-1) Phi ds = 0``."""
        problem, dim = self.problem, self.problem.dim
        expected, observed, cost = problem.zeros(dim, dim), problem.zeros(dim, dim), problem.zeros()
        for _, chunk in self._chunks(covariance):
            weighted = chunk.propagators * chunk.weights[..., None, None].sqrt()
            kicks = (weighted * chunk.residuals[..., None]).sum(-2).flatten(0, 1)
            expected.addmm_(weighted.flatten(0, 2).T, weighted.flatten(0, 2))
            observed.addmm_(kicks.T, kicks)
            cost += chunk.residuals.square().sum() / 2 - chunk.whitening.diagonal(dim1=1, dim2=2).log().sum()
        problem.record.total(expected, observed, cost)
        self._log_likelihood = -float(cost) - problem.count * dim * math.log(2 * math.pi) / 2
        if not cost.isfinite():
            return  # the next round reports the overflow
        if not problem.model.correlated:
            self._noise = (covariance.diagonal() * observed.diagonal() / expected.diagonal()).diag()
            return
        root = torch.linalg.cholesky(covariance)
        values, vectors = torch.linalg.eigh(root.T @ expected @ root)
        rescaling = root @ (vectors * values.rsqrt()) @ vectors.T @ root.T
        self._noise = rescaling @ observed @ rescaling.T


def _closed_form(likelihood: type[Regression], problem: Problem, scheme: str) -> Regression:
    start = likelihood(replace(problem, options=replace(problem.options, scheme=scheme, tol=1e-3, max_iter=50)))
    alternate(start, start.first_covariance())
    return start

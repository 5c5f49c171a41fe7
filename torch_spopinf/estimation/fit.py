"""The whole fit: choose the likelihood, maximise it, apply the refinements, and return to the data's units."""

from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from torch_spopinf.data.record import Record
from torch_spopinf.estimation.diagnostics import Diagnostics
from torch_spopinf.estimation.freedom import unbiased_noise
from torch_spopinf.estimation.lattices import LatticeProblem
from torch_spopinf.estimation.likelihoods.alternation import Convergence
from torch_spopinf.estimation.likelihoods.choice import maximize
from torch_spopinf.estimation.options import ModelClass, Options
from torch_spopinf.estimation.problem import Problem
from torch_spopinf.estimation.refinements import bounding, neighbours, sparsity
from torch_spopinf.estimation.refinements.posterior import Posterior
from torch_spopinf.estimation.refinements.seasons import seasonal_noise


@dataclass(frozen=True)
class Estimate:
    """A fitted model and the facts of its fit, in the data's units."""

    coefficients: Tensor  # (r, p)
    covariance: Tensor  # (r, r): Sigma Sigma^T
    seasonal_noise: Tensor  # (r, 2h): each row of Sigma is multiplied by exp(seasonal_noise @ waves)
    support: Tensor
    observation_sigma: Tensor | None
    options: Options
    convergence: Convergence
    solver: str
    count: int
    condition: float
    redundant: list[int]  # the signals whose terms the data do not identify
    noise_held: bool
    log_likelihood: float
    likelihood_given_up: float | None  # by a bounded fit
    posterior: Posterior
    diagnostics: Diagnostics
    kernel: Tensor | None = None  # on a lattice, as in `LatticeProblem`
    constraint_cost: float = 0.0  # as `Objective` gives it, for a model with features


@torch.no_grad()
def estimate(record: Record, model: ModelClass, options: Options) -> Estimate:
    """Fit `model` to `record`."""
    problem = (Problem if model.stencil is None else LatticeProblem).build(record, model, options)
    if options.bounded:
        bounding.require_conservation(problem)
    objective, convergence = maximize(problem)
    if model.neighbour_noise:
        convergence = neighbours.fit_kernel(objective, convergence)
    if options.sparse:
        convergence = sparsity.prune(objective, convergence)
    given_up = None
    if options.bounded:
        convergence, given_up = bounding.bound(objective, convergence)

    season = seasonal_noise(objective)
    frame, rows, observed = problem.frame, objective.problem.rows, objective.observation_variance
    amplitude = frame.scale * season.level
    robust = partial(neighbours.robust_deviations, objective) if isinstance(problem, LatticeProblem) else None
    posterior = Posterior(frame, objective.system, objective.sigma_error(), robust)
    if record.sharded:  # all processes must take part, and later only one may ask
        _ = posterior.robust
    return Estimate(
        coefficients=frame.restore(rows.project(objective.estimate())),
        covariance=amplitude[:, None] * unbiased_noise(objective) * amplitude,
        seasonal_noise=season.weights,
        support=rows.support,
        observation_sigma=None if observed is None else frame.scale * observed.sqrt(),
        options=options,
        convergence=convergence,
        solver=objective.system.solver.name,
        count=problem.count,
        condition=objective.condition,
        redundant=objective.redundant,
        noise_held=objective.noise_held,
        log_likelihood=objective.log_likelihood() + season.gain - problem.count * float(frame.scale.log().sum()),
        likelihood_given_up=given_up,
        posterior=posterior,
        diagnostics=Diagnostics.of(objective),
        kernel=objective.problem.kernel if isinstance(objective.problem, LatticeProblem) else None,
        constraint_cost=objective.constraint_cost() if model.library and not options.bounded else 0.0,
    )

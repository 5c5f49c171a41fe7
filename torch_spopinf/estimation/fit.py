"""The whole fit: choose the likelihood, maximise it, apply the refinements, and return to the data's units.

The words that this folder uses:

- ``r`` is the number of equations, and ``p`` the number of terms in each. The coefficients are a matrix ``(r, p)``.
- The *support* is a mask of the coefficients that may differ from zero.
- The *rows* are those of the constraint's matrix ``G``, in ``G theta = 0``. There are ``m`` of them.
- The *frame* is the change of variables that brings the states into [-1, 1].
- The *moments* are sums over the record of products of the terms and the rates of change.
- The *signals* are the exogenous inputs and the waves of a season. The *library* holds a layer's further features.
"""

from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from torch_spopinf.data.record import Record
from torch_spopinf.estimation.diagnostics import Diagnostics, unbiased_noise
from torch_spopinf.estimation.lattices import LatticeProblem
from torch_spopinf.estimation.likelihoods.alternation import Convergence, FitObjective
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
    """Return the model of this class under which the record is most likely."""
    # 1. Shift and scale the states into a frame in which the sums keep their digits.
    problem_kind = Problem if model.stencil is None else LatticeProblem
    problem = problem_kind.build(record, model, options)
    if options.bounded:
        bounding.require_conservation(problem)

    # 2. Sum the moments of the record, and maximise the likelihood under the constraint.
    objective, convergence = maximize(problem)

    # 3. Each refinement goes on from that maximum, and changes the objective in place.
    if model.neighbour_noise:
        convergence = neighbours.fit_kernel(objective, convergence)
    if options.sparse:
        convergence = sparsity.prune(objective, convergence)
    likelihood_given_up = None
    if options.bounded:
        convergence, likelihood_given_up = bounding.bound(objective, convergence)
    season = seasonal_noise(objective)

    # 4. Return to the data's units.
    frame = problem.frame
    rows = objective.problem.rows  # a sparse fit has replaced the problem by one with fewer terms
    posterior = _posterior(objective)
    coefficients = frame.restore(rows.project(objective.estimate()))
    amplitude = frame.scale * season.level
    covariance = amplitude[:, None] * unbiased_noise(objective) * amplitude
    observation_sigma = None
    if objective.observation_variance is not None:
        observation_sigma = frame.scale * objective.observation_variance.sqrt()
    change_of_variables = problem.count * float(frame.scale.log().sum())
    return Estimate(
        coefficients=coefficients,
        covariance=covariance,
        seasonal_noise=season.weights,
        support=rows.support,
        observation_sigma=observation_sigma,
        options=options,
        convergence=convergence,
        solver=objective.system.solver.name,
        count=problem.count,
        condition=objective.condition,
        redundant=objective.redundant,
        noise_held=objective.noise_held,
        log_likelihood=objective.log_likelihood() + season.gain - change_of_variables,
        likelihood_given_up=likelihood_given_up,
        posterior=posterior,
        diagnostics=Diagnostics.of(objective),
        kernel=objective.problem.kernel if isinstance(objective.problem, LatticeProblem) else None,
        constraint_cost=objective.constraint_cost() if model.library and not options.bounded else 0.0,
    )


def _posterior(objective: FitObjective) -> Posterior:
    """Return the distribution of the coefficients. Its costly parts are computed only when a user asks for them."""
    problem = objective.problem
    sandwich = None
    if isinstance(problem, LatticeProblem):  # neighbouring sites are not independent
        sandwich = partial(neighbours.robust_deviations, objective)
    posterior = Posterior(problem.frame, objective.system, objective.sigma_error(), sandwich)
    if problem.record.sharded:  # all processes must take part, and later only one may ask
        _ = posterior.robust
    return posterior

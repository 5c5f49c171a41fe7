"""The ridge ``Gamma``: one factor an equation times one a feature, which keeps the normal matrix separable."""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_spopinf._tensors import as_finite
from torch_spopinf.errors import SPOpInfError
from torch_spopinf.estimation.moments.sums import feature_statistics, state_statistics
from torch_spopinf.estimation.problem import Problem
from torch_spopinf.structure.lattice import at_every_site

DEFAULT = 1e-8


class Ridge(NamedTuple):
    equations: Tensor  # (r,), positive
    features: Tensor  # (p,), not negative

    @property
    def matrix(self) -> Tensor:
        """The penalty on each coefficient, ``(r, p)``."""
        return self.equations[:, None] * self.features


def stated_ridge(problem: Problem) -> Ridge | None:
    """Return the ridge that the user gave in the data's units, in the frame; None if there is none."""
    if problem.options.ridge is None:
        return None
    ridge = as_finite(problem.options.ridge, "ridge", problem.record.device)
    scale = problem.frame.scale
    if ridge.shape in ((problem.dim * problem.width,), (problem.dim, problem.width)):
        by_equation = ridge.view(problem.dim, problem.width)
        ridge = by_equation[0] if (by_equation == by_equation[0]).all() else ridge
    if ridge.shape not in ((), (1,), (problem.width,)) or (ridge < 0).any():
        raise SPOpInfError(
            f"ridge must be one number that is not negative, or {problem.width} that all equations share: one for each "
            f"term, in the order {', '.join(problem.terms.blocks)}. It has shape {tuple(ridge.shape)} and minimum "
            f"{ridge.min().item() if ridge.numel() else None}."
        )
    return Ridge(scale.square(), ridge / problem.frame.units.square())


def dimensionless_ridge(problem: Problem, gram: Tensor, power: Tensor) -> Ridge:
    """Return the ridge that is `DEFAULT` once every feature and every response has unit mean square.

    `gram` includes the constant feature, and `power` ``(r,)`` is each response's ``mean(dt y^2)``. The shrinkage falls
    on all but the linear terms and the constant, measured by the variances, so it does not depend on the origin.
    """
    terms = problem.terms
    duration, _, covariance = state_statistics(problem, gram)
    mean_squares = gram.diagonal() / duration
    variance = covariance.diagonal().clamp(min=0)
    # In a frame that could not shift, most of a state's mean square may be a mere offset, which informs nothing. The
    # ridge then shrinks by the share that does vary, squared because a quadratic term has two such factors.
    varies = at_every_site(problem.frame.varies, terms.dim)
    informative = (variance / mean_squares[terms.linear]).where(varies, 1).min().square()
    penalty = DEFAULT * informative.nan_to_num(1.0).clamp(min=1e-12) * mean_squares.clamp(min=1e-10)
    signals, further = (feature_statistics(gram, columns)[1] for columns in (terms.forcing, terms.further))
    shrinkage = _shrinkages(problem) * terms.sizes(variance, signals, further)
    return Ridge(duration / (problem.count * power), penalty[: problem.width] + shrinkage)


def _shrinkages(problem: Problem) -> Tensor:
    """Return each feature's shrinkage ``(p,)``. A harmonic's grows as its order squared, to favour smooth cycles."""
    terms = problem.terms
    options = problem.options
    ones = terms.split(problem.zeros(terms.width) + 1)
    orders = torch.arange(terms.signals.waves, device=problem.record.device).div(2, rounding_mode="floor") + 1
    strengths = {
        "quadratic": options.shrinkage,
        "features": options.shrinkage,
        "bilinear": options.input_shrinkage.products,
        "input": options.input_shrinkage.forcing,
        "seasonal_linear": options.seasonal_shrinkage.products * orders.square().repeat_interleave(terms.dim).double(),
        "seasonal_forcing": options.seasonal_shrinkage.forcing * orders.square().double(),
    }
    return terms.join(**{name: block * strengths.get(name, 0.0) for name, block in ones.items()})


def response_power(squares: Tensor, count: int) -> Tensor:
    """Return each response's ``mean(dt y^2)``; one that never moves borrows a scale from the others."""
    power = squares.diagonal() / count
    largest = power.max()
    return torch.where(power > 1e-24 * largest, power, largest.where(largest > 0, 1))

"""Where a model's energy comes from, and how large it can grow.

The energy is E = aᵀWa/2, where W is the weight of the model's constraint, or the identity if it has none.
"""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_spopinf._tensors import as_finite
from torch_spopinf.analysis._records import as_ensembles, pool
from torch_spopinf.errors import DataError, SPOpInfError
from torch_spopinf.nn.models.layer import SPOpInfLayer
from torch_spopinf.structure.constraints import energy_weight
from torch_spopinf.structure.monomials import cubic_form
from torch_spopinf.typing import ArrayLike, Trajectories

_CHUNK_ENTRIES = 2**22


class EnergyBudget(NamedTuple):
    """Each term's mean contribution to dE/dt. `forcing` covers the constant, any known drift and features."""

    quadratic: float
    linear: float
    forcing: float
    noise: float

    @property
    def total(self) -> float:
        """The mean of dE/dt, which is zero on a long run of the model itself."""
        return sum(self)


def energy_residual(model: SPOpInfLayer) -> float:
    """Measure how far a layer's quadratic term is from preserving energy.

    Args:
        model: A dense layer.

    Returns:
        The paper's residual ϱ, which is the largest coefficient of the cubic form ``a · W B(a, a)``.
    """
    require_dense(model)
    return float(cubic_form(_weighted_quadratic(model)).abs().max())


@torch.no_grad()
def energy_budget(model: SPOpInfLayer, x: Trajectories, weight: ArrayLike | None = None) -> EnergyBudget:
    """Compute how much each term adds to the energy ``a · W a / 2`` on average, by Itô's formula.

    Args:
        model: A dense layer with no inputs and no season.
        x: The states to average over. Only complete ones count.
        weight: ``W``, as a matrix or its diagonal. Default: the weight of the model's constraint, or else the identity.

    Returns:
        The mean rates ``quadratic``, ``linear``, ``forcing`` and ``noise``, and their ``total``. The forcing includes
        any known drift and features. The total is zero on a long run of the model itself.
    """
    _require_autonomous(model, "energy_budget")
    quadratic, linear = model.quadratic.double(), model.linear.double()
    states = pool(as_ensembles(x)).to(linear.device)
    if states.shape[1] != len(linear):
        raise DataError(f"x has {states.shape[1]} components and the model {len(linear)}. Put time on the first axis.")
    if not len(states := states[states.isfinite().all(1)]):
        raise DataError("Every state in x has a missing value. The budget needs complete states.")
    metric = _metric(model, weight)
    sums = states.new_zeros(3)
    for a in states.split(max(1, _CHUNK_ENTRIES // linear.numel())):
        terms = [(a[:, :, None] * a[:, None, :]).flatten(1) @ quadratic.flatten(1).T, a @ linear.T]
        terms.append(model(a) - terms[0] - terms[1])
        sums += (torch.stack(terms) * (a @ metric)).sum((1, 2))
    from_quadratic, from_linear, from_forcing = (sums / len(states)).tolist()
    return EnergyBudget(from_quadratic, from_linear, from_forcing, float((metric * model.noise_covariance).sum()) / 2)


@torch.no_grad()
def second_moment_bound(model: SPOpInfLayer, center: ArrayLike | None = None) -> float:
    """Compute the paper's bound on the long-run mean of ``|a − center|² / 2``.

    The bound is ``(|f(center)|² / μ + tr W Σ Σᵀ) / 2μ``, where ``−μ`` is the largest eigenvalue of the symmetric part
    of the Jacobian at the centre. The norms are those of the energy.

    Args:
        model: A dense layer with no inputs and no season.
        center: The centre, ``(r,)``. Default: the origin.

    Returns:
        The bound. It is infinite unless ``μ > 0``, the quadratic term preserves the energy, the layer has no features,
        and any known drift is constant.
    """
    _require_autonomous(model, "second_moment_bound")
    quadratic, linear = model.quadratic.double(), model.linear.double()
    center = linear.new_zeros(len(linear)) if center is None else as_finite(center, "center", linear.device)
    if center.shape != linear.shape[:1]:
        raise DataError(f"center has shape {tuple(center.shape)}. Give one state, shape ({len(linear)},).")
    metric = _metric(model)
    root = torch.linalg.cholesky(metric).T  # in the states root @ a, the energy is Euclidean
    jacobian = root @ (linear + (quadratic + quadratic.mT) @ center) @ root.inverse()
    rate = -float(torch.linalg.eigvalsh(jacobian + jacobian.T)[-1]) / 2
    rounding = 100 * torch.finfo(model.quadratic.dtype).eps * _weighted_quadratic(model).norm()
    if rate <= 0 or energy_residual(model) > rounding or callable(model.known_drift) or model.feature_operator.any():
        return math.inf
    return float((root @ model(center)).square().sum() / rate + (metric * model.noise_covariance).sum()) / (2 * rate)


def require_dense(model: SPOpInfLayer) -> None:
    if model.lattice is not None:
        raise SPOpInfError("This measure is for a dense layer. Of a stencil, read the operators and its equations.")


def _require_autonomous(model: SPOpInfLayer, name: str) -> None:
    require_dense(model)
    if model.signals:
        raise SPOpInfError(
            f"{name} is for a model without inputs or seasons. Pass model.frozen(u, t), which holds them fixed."
        )


def _weighted_quadratic(model: SPOpInfLayer) -> Tensor:
    return torch.tensordot(_metric(model), model.quadratic.detach().double(), dims=1)


def _metric(model: SPOpInfLayer, weight: Any = None) -> Tensor:
    dim, device = model.dim, model.linear.device
    if weight is None:
        return energy_weight(model.constraint, dim, device)
    metric = as_finite(weight, "weight", device)
    if metric.shape not in ((dim,), (dim, dim)):
        raise DataError(f"weight has shape {tuple(metric.shape)}. Give ({dim},) or ({dim}, {dim}).")
    return metric.diag() if metric.ndim == 1 else (metric + metric.T) / 2

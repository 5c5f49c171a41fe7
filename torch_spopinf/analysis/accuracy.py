"""Errors of a model's operators and paths against a known truth."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_spopinf._tensors import as_finite, as_tensor
from torch_spopinf.analysis.energy import require_dense
from torch_spopinf.errors import DataError
from torch_spopinf.nn.models.layer import SPOpInfLayer
from torch_spopinf.structure.monomials import cubic_form
from torch_spopinf.typing import ArrayLike


class _FourErrors(NamedTuple):
    quadratic: float
    linear: float
    constraint: float
    sigma: float


class OperatorErrors(_FourErrors):
    """The paper's relative errors e_B, e_C, e_G and e_σ, into which it unpacks.

    Attributes:
        features: The relative error of the coefficients of the features, or None if neither model has any.
    """

    features: float | None = None

    def __repr__(self) -> str:
        four = super().__repr__()
        return four if self.features is None else f"{four[:-1]}, features={self.features!r})"


def operator_errors(model: SPOpInfLayer, truth: SPOpInfLayer) -> OperatorErrors:
    """Compare the operators of a layer with the true ones, as the paper does.

    The errors are relative, in the Frobenius norm. An error relative to zero is 0 if the model is zero too, and
    otherwise infinite.

    Args:
        model: The fitted layer.
        truth: The true layer, with the same number of states.

    Returns:
        The errors ``quadratic``, ``linear``, ``constraint`` and ``sigma``, which are the paper's e_B, e_C, e_G and e_σ.
        ``constraint`` is the largest coefficient of ``a · B(a, a)`` among the monomials that cancel in the truth, over
        the norm of the true quadratic term. ``features`` is the error of the coefficients of any features.
    """
    require_dense(model)
    require_dense(truth)
    quadratic, true_quadratic = (as_finite(layer.quadratic, "quadratic", "cpu") for layer in (model, truth))
    if len(quadratic) != len(true_quadratic):
        raise DataError(f"The model has {len(quadratic)} states and the truth {len(true_quadratic)}. They must match.")
    size = true_quadratic.norm()
    cancels = cubic_form(true_quadratic).abs() <= 100 * torch.finfo(truth.quadratic.dtype).eps * size

    def error(name: str) -> float:
        estimate, true = (as_finite(getattr(layer, name), name, "cpu") for layer in (model, truth))
        return _ratio((estimate - true).norm(), true.norm())

    violation = (cubic_form(quadratic).abs() * cancels).max()
    errors = OperatorErrors(error("quadratic"), error("linear"), _ratio(violation, size), error("sigma"))
    errors.features = _feature_error(model, truth)
    return errors


def _feature_error(model: SPOpInfLayer, truth: SPOpInfLayer) -> float | None:
    found, true = _by_feature(model), _by_feature(truth)
    if not found and not true:
        return None
    zero = torch.zeros(model.dim, dtype=torch.float64, device="cpu")
    found_all, true_all = (torch.stack([each.get(name, zero) for name in found | true]) for each in (found, true))
    return _ratio((found_all - true_all).norm(), true_all.norm())


def _by_feature(layer: SPOpInfLayer) -> dict[Any, Tensor]:
    """Return the coefficients of each feature, under its name or its factors."""
    if layer.features is None:
        return {}
    names = layer.feature_names or layer.features.factors(layer.dim)
    return dict(zip(names, as_finite(layer.feature_operator, "feature_operator", "cpu").T, strict=True))


def path_error(path: ArrayLike, reference: ArrayLike) -> Tensor:
    """Compute the relative error of a path over all its times and states: the paper's e_L² and e_traj.

    Args:
        path: One path ``(time, r)``, or an ensemble ``(time, batch, r)``.
        reference: The true path, or one for each member. Its gaps are left out.

    Returns:
        ``‖path − reference‖ / ‖reference‖`` for each member. It is infinite for a member that has diverged.
    """
    path = as_tensor(path, "path").detach().double()
    reference = as_tensor(reference, "reference").detach().to(path.device, torch.float64)
    if not 1 <= path.ndim <= 3 or reference.shape not in (path.shape, path.shape[::2] if path.ndim == 3 else None):
        raise DataError(
            f"path has shape {tuple(path.shape)} and reference {tuple(reference.shape)}. "
            "Pass (time, r) or (time, batch, r) at the same times."
        )
    if reference.ndim < path.ndim:
        reference = reference[:, None]
    axes = (0, 2) if path.ndim == 3 else None
    present = reference.isfinite()
    squares = (path - reference).square().nan_to_num(math.inf, math.inf).where(present, 0).sum(axes)
    return (squares / reference.square().where(present, 0).sum(axes)).sqrt()


def _ratio(error: Tensor, size: Tensor) -> float:
    return float(error / size) if error > 0 else 0.0

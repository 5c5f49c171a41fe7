"""Checking the operators, noise and support that users hand to a layer."""

from collections.abc import Mapping, Sequence
from itertools import zip_longest
from typing import Any

import torch
from torch import Tensor

from torch_spopinf._tensors import as_finite
from torch_spopinf.errors import ConstraintError, SPOpInfError
from torch_spopinf.nn.calls.driving import checked_signals
from torch_spopinf.structure.monomials import Operators, triangular
from torch_spopinf.structure.rows import EnergyRows, Rows, relative_residual
from torch_spopinf.structure.signals import NO_SIGNALS, Signals
from torch_spopinf.structure.terms import DrivenOperators

PROJECT = "Pass project=True to take the nearest that keep it, or constraint=None to take them as they are."


def checked_operators(quadratic: Any, linear: Any, constant: Any) -> Operators:
    """Return float64 operators with a triangular quadratic tensor, on the device of `linear`."""
    linear = as_finite(linear, "linear")
    if linear.ndim != 2 or linear.shape[0] != linear.shape[1]:
        raise SPOpInfError(f"linear has shape {tuple(linear.shape)}. Give a square matrix, (r, r).")
    dim = len(linear)
    quadratic = as_finite(quadratic, "quadratic", linear.device)
    if quadratic.shape != (dim, dim, dim):
        raise SPOpInfError(
            f"quadratic has shape {tuple(quadratic.shape)}. Give {(dim, dim, dim)}, where [i, j, k] multiplies "
            "a_j a_k in equation i. For an opinf or PySINDy model, use torch_spopinf.interop."
        )
    constant = linear.new_zeros(dim) if constant is None else checked_vector(constant, "constant", dim)
    return Operators(triangular(quadratic), linear, constant.to(linear.device))


def checked_vector(value: Any, name: str, dim: int) -> Tensor:
    """Return one float64 value a state, from a number, a vector, a row or a column."""
    vector = as_finite(value, name)
    if vector.ndim and (vector.numel() != dim or max(vector.shape) != dim):
        raise SPOpInfError(f"{name} has shape {tuple(vector.shape)}. Give one number, or one a state: ({dim},).")
    return vector.flatten().expand(dim).clone()


def checked_feature_operator(operator: Any, features: int, like: Tensor) -> Tensor | None:
    """Return the float64 coefficients of so many features, on the device of a linear operator."""
    if (operator is None) != (not features):
        raise SPOpInfError("features and their feature_operator go together. Give both, or neither.")
    if operator is not None and (operator := as_finite(operator, "feature_operator", like.device)).shape != (
        len(like),
        features,
    ):
        raise SPOpInfError(f"feature_operator has shape {tuple(operator.shape)}. Give {(len(like), features)}.")
    return operator


def checked_noise(sigma: Any, dim: int) -> Tensor:
    """Return amplitudes ``(r,)``, or for a matrix ``Sigma`` a lower-triangular one with the same covariance."""
    noise = as_finite(0.0 if sigma is None else sigma, "sigma")
    if noise.shape == (dim, dim) and dim > 1:
        return noise if noise.equal(noise.tril()) else noise_factor(noise @ noise.T)
    if (noise < 0).any():
        raise SPOpInfError(f"sigma holds {noise.min().item():g}. Noise amplitudes cannot be negative.")
    return checked_vector(noise, "sigma", dim)


def noise_factor(covariance: Tensor) -> Tensor:
    """Return a lower-triangular ``L`` with ``L L^T = covariance``, which may be singular."""
    size = covariance.diagonal().clamp(min=0).sqrt()
    correlation = (covariance / size[:, None] / size).nan_to_num(0, 0, 0).fill_diagonal_(1)
    values, vectors = torch.linalg.eigh(correlation)
    factor = torch.linalg.qr((vectors * values.clamp(min=0).sqrt()).T).R.T
    return size[:, None] * factor * torch.where(factor.diagonal() < 0, -1, 1)


def checked_support(support: Any, dim: int, signals: Signals = NO_SIGNALS, features: int = 0) -> tuple[Tensor, ...]:
    """Return boolean masks of the `Operators`, then of any `DrivenOperators`, and then of so many `features`.

    One value stands for a whole mask.
    """
    shapes = operator_shapes(dim, signals, features)
    if isinstance(support, Mapping) and set(support) <= set(shapes):
        support = [support.get(name) for name in shapes]
    if not isinstance(support, Sequence) or not 1 <= len(support) <= len(shapes):
        raise SPOpInfError(f"support must be masks ({', '.join(shapes)}), or a dictionary with those keys.")
    masks = []
    for (name, shape), mask in zip_longest(shapes.items(), support):
        mask = as_finite(1.0 if mask is None else mask, f"support's {name}", "cpu") != 0
        if mask.shape not in ((), shape):
            raise SPOpInfError(f"support's {name} has shape {tuple(mask.shape)}. Give {shape}, or None.")
        masks.append(mask)
    return tuple(masks)


def operator_shapes(dim: int, signals: Signals, features: int = 0) -> dict[str, tuple[int, ...]]:
    """Return the shape of each operator that a layer with these signals and features has, by its name."""
    shapes = dict(zip(Operators._fields, [(dim,) * order for order in (3, 2, 1)], strict=True))
    driven = [(dim, signals.inputs), (signals.inputs, dim, dim), (dim, signals.waves), (signals.waves, dim, dim)]
    shapes |= dict(zip(DrivenOperators._fields, driven, strict=True)) if signals else {}
    return shapes | ({"feature_operator": (dim, features)} if features else {})


def checked_driving(given: dict[str, Any], period: Any, like: Tensor) -> tuple[Signals, dict[str, Tensor]]:
    """Return the signals that the `DrivenOperators` and ``seasonal_noise`` imply, and them all, with zeros for None."""
    found = {name: as_finite(value, name, like.device) for name, value in given.items() if value is not None}
    if "input_operator" in found and found["input_operator"].ndim == 1:
        found["input_operator"] = found["input_operator"][:, None]

    def count(matrices: str, *columns: str) -> int:
        sizes = [
            found[name].shape[:1] if name == matrices else found[name].shape[-1:]
            for name in (matrices, *columns)
            if name in found
        ]
        return sizes[0].numel() if sizes else 0

    inputs = count("bilinear_operator", "input_operator")
    waves = count("seasonal_linear", "seasonal_forcing", "seasonal_noise")
    if (period is None) != (not waves) or waves % 2:
        raise SPOpInfError(
            "A season takes a period, and operators for a cosine and a sine of each harmonic. Give both."
        )
    signals = checked_signals(inputs, "bilinear_operator" in found, period, waves // 2 or 1)
    shapes = operator_shapes(len(like), signals) | {"seasonal_noise": (len(like), waves)}
    for name in (name for name, value in found.items() if value.shape != shapes.get(name)):
        raise SPOpInfError(f"{name} has shape {tuple(found[name].shape)}. Give {shapes.get(name)}.")
    return signals, {name: found.get(name, like.new_zeros(shapes[name])) for name in given if name in shapes}


def require_constraint(rows: Rows, coefficients: Tensor, tolerance: float, remedy: str = PROJECT) -> None:
    """Raise, saying by how much, if coefficients break the rows by more than a relative `tolerance`."""
    residual = float(relative_residual(rows, coefficients))
    if residual <= tolerance:
        return
    violation = rows.apply(coefficients).abs()
    monomial = tuple(rows.monomials[violation.argmax()].tolist()) if isinstance(rows, EnergyRows) else None
    place = f" at the monomial {monomial}" if monomial else ""
    raise ConstraintError(
        f"The operators break the constraint by {violation.max():.3g}{place}, which is {residual:.2e} of their norm. "
        + remedy
    )

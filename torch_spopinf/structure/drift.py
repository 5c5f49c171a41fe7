"""Evaluating a drift and its Jacobian."""

from collections.abc import Callable

import torch
from torch import Tensor

from torch_spopinf.structure.monomials import Operators
from torch_spopinf.structure.terms import Terms


def drift_function(operators: Operators) -> Callable[[Tensor], Tensor]:
    """Return the drift as a map on states ``(..., r)``.

    Written as ``(B a + C) a + D``, with the operators laid out beforehand, each call takes few kernels and has no
    indexing to differentiate.
    """
    quadratic, linear, constant = operators
    dim, slopes, offsets = len(linear), quadratic.flatten(0, 1).T, linear.flatten()

    def drift(states: Tensor) -> Tensor:
        if states.ndim != 2:
            return drift(states.reshape(-1, dim)).view(states.shape)
        return (torch.addmm(offsets, states, slopes).view(-1, dim, dim) * states.unsqueeze(1)).sum(-1) + constant

    return drift


def driven_drift(terms: Terms, coefficients: Tensor) -> Callable[..., Tensor]:
    """Return the drift of coefficients as a map on states ``(..., r)`` and, if it has any, signals ``(..., k)``."""
    autonomous = drift_function(terms.unpack(coefficients))
    if not terms.signals and terms.library is None:
        return autonomous
    terms = terms.with_library(terms.library and terms.library.to(coefficients.device))
    columns = slice(terms.linear.stop, terms.constant.start)
    others = coefficients[:, columns].T
    return lambda states, signals=None: autonomous(states) + terms.features(states, signals, columns) @ others


def driven_jacobian(terms: Terms, coefficients: Tensor, states: Tensor, signals: Tensor | None) -> Tensor:
    """Return that drift's Jacobian at states ``(n, r)``."""
    quadratic = jacobian(terms.frozen(coefficients, signals), states)
    if terms.library is None:
        return quadratic
    return quadratic + coefficients[:, terms.further] @ terms.library.derivatives(states)


def jacobian(operators: Operators, states: Tensor) -> Tensor:
    """Return the drift's Jacobian at states ``(..., r)``, shape ``(..., r, r)``. Each may have its own linear term."""
    quadratic, linear, _ = operators
    slopes = (quadratic + quadratic.mT).flatten(0, 1)
    if linear.ndim > 2:
        return (states @ slopes.T).unflatten(-1, linear.shape[-2:]) + linear
    return torch.nn.functional.linear(states, slopes, linear.flatten()).unflatten(-1, linear.shape)


def symmetric(matrix: Tensor) -> Tensor:
    """Return the symmetric part of matrices ``(..., r, r)``."""
    return (matrix + matrix.mT) / 2

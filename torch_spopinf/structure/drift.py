"""Evaluating a quadratic drift and its Jacobian."""

from collections.abc import Callable

import torch
from torch import Tensor

from torch_spopinf.structure.monomials import Operators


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


def jacobian(operators: Operators, states: Tensor) -> Tensor:
    """Return the drift's Jacobian at states ``(..., r)``, shape ``(..., r, r)``."""
    quadratic, linear, _ = operators
    slopes = (quadratic + quadratic.mT).flatten(0, 1)
    return torch.nn.functional.linear(states, slopes, linear.flatten()).unflatten(-1, linear.shape)


def symmetric(matrix: Tensor) -> Tensor:
    """Return the symmetric part of matrices ``(..., r, r)``."""
    return (matrix + matrix.mT) / 2

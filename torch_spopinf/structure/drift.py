"""Evaluating a quadratic drift and its Jacobian."""

import torch
from torch import Tensor

from torch_spopinf.structure.monomials import Operators


def evaluate(operators: Operators, states: Tensor) -> Tensor:
    """Return the drift at states ``(..., r)``.

    Written as ``(B a + C) a + D``, it takes few kernels and has no indexing to differentiate.
    """
    quadratic, linear, constant = operators
    matrix = torch.nn.functional.linear(states, quadratic.flatten(0, 1), linear.flatten())
    return (matrix.unflatten(-1, linear.shape) * states.unsqueeze(-2)).sum(-1) + constant


def jacobian(operators: Operators, states: Tensor) -> Tensor:
    """Return the drift's Jacobian at states ``(..., r)``, shape ``(..., r, r)``."""
    quadratic, linear, _ = operators
    slopes = (quadratic + quadratic.mT).flatten(0, 1)
    return torch.nn.functional.linear(states, slopes, linear.flatten()).unflatten(-1, linear.shape)


def symmetric(matrix: Tensor) -> Tensor:
    """Return the symmetric part of matrices ``(..., r, r)``."""
    return (matrix + matrix.mT) / 2

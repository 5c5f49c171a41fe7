"""The order of the monomials, and the layouts of a drift's coefficients.

A drift on ``r`` states is a matrix of *coefficients*, one row an equation, that multiplies the *features*
``[a_j a_k for j <= k, a_1 ... a_r, 1]``. The products come in the order of `torch.triu_indices`. A model without a
constant lacks the last column.
"""

from typing import NamedTuple

import torch
from torch import Tensor


class Operators(NamedTuple):
    """The drift ``f_i = sum quadratic[i, j, k] a_j a_k + sum linear[i, j] a_j + constant[i]``."""

    quadratic: Tensor
    linear: Tensor
    constant: Tensor


def pair_count(dim: int) -> int:
    """Return the number of distinct products ``a_j a_k``."""
    return dim * (dim + 1) // 2


def feature_count(dim: int, constant: bool = True) -> int:
    """Return the number of coefficients in one equation."""
    return pair_count(dim) + dim + constant


def pairs(dim: int, device: torch.device) -> Tensor:
    """Return the indices ``j <= k`` of every product, shape ``(2, r(r+1)/2)``."""
    return torch.triu_indices(dim, dim, device=device)


def features(states: Tensor) -> Tensor:
    """Return the features of states ``(..., r)``, shape ``(..., p)``, the constant included."""
    j, k = pairs(states.shape[-1], states.device)
    return torch.cat([states[..., j] * states[..., k], states, torch.ones_like(states[..., :1])], dim=-1)


def feature_jacobian(state: Tensor) -> Tensor:
    """Return the derivative of the features at one state ``(r,)``, shape ``(p, r)``."""
    j, k = pairs(len(state), state.device)
    eye = torch.eye(len(state), dtype=state.dtype, device=state.device)
    return torch.cat([state[k, None] * eye[j] + state[j, None] * eye[k], eye, torch.zeros_like(eye[:1])])


def triangular(quadratic: Tensor) -> Tensor:
    """Return the upper-triangular tensor ``(..., r, r)`` with the same quadratic forms as a full one."""
    return quadratic.triu() + quadratic.tril(-1).mT


def pack(operators: Operators) -> Tensor:
    """Return the coefficients ``(r, p)`` of operators whose quadratic tensor is upper-triangular."""
    j, k = pairs(len(operators.linear), operators.linear.device)
    return torch.cat([operators.quadratic[:, j, k], operators.linear, operators.constant[:, None]], dim=1)


def unpack(coefficients: Tensor) -> Operators:
    """Return the operators held in coefficients ``(r, p)``; the constant is zero where its column is absent."""
    dim, products = len(coefficients), pair_count(len(coefficients))
    j, k = pairs(dim, coefficients.device)
    quadratic = coefficients.new_zeros(dim, dim * dim).index_copy(1, j * dim + k, coefficients[:, :products])
    has_constant = coefficients.shape[1] > products + dim
    constant = coefficients[:, -1] if has_constant else coefficients.new_zeros(dim)
    return Operators(quadratic.view(dim, dim, dim), coefficients[:, products : products + dim], constant)


def cubic_monomials(dim: int, device: torch.device) -> Tensor:
    """Return every index triple ``i <= j <= k`` in lexicographic order, shape ``(r(r+1)(r+2)/6, 3)``."""
    index = torch.arange(dim, device=device)
    return ((index[:, None, None] <= index[:, None]) & (index[:, None] <= index)).nonzero()


def cubic_positions(monomials: Tensor, dim: int) -> Tensor:
    """Return the row of `monomials` ``(m, 3)`` that each ordered triple belongs to, or ``m``; shape ``(r, r, r)``."""
    positions = monomials.new_full((dim, dim, dim), len(monomials))
    rows = torch.arange(len(monomials), device=monomials.device)
    i, j, k = monomials.T
    for order in ((i, j, k), (i, k, j), (j, i, k), (j, k, i), (k, i, j), (k, j, i)):
        positions[order] = rows
    return positions


def cubic_form(quadratic: Tensor) -> Tensor:
    """Return the coefficient of each of the `cubic_monomials` in ``a . Q(a)``, for a full or triangular tensor."""
    monomials = cubic_monomials(len(quadratic), quadratic.device)
    positions = cubic_positions(monomials, len(quadratic))
    return quadratic.new_zeros(len(monomials)).index_add(0, positions.flatten(), quadratic.flatten())

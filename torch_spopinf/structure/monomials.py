"""The order of the quadratic and cubic monomials. Products come in the order of `torch.triu_indices`."""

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


def pairs(dim: int, device: torch.device) -> Tensor:
    """Return the indices ``j <= k`` of every product, shape ``(2, r(r+1)/2)``."""
    return torch.triu_indices(dim, dim, device=device)


def pair_positions(dim: int, device: torch.device) -> Tensor:
    """Return the place among the products of ``a_j a_k`` in either order, shape ``(r, r)``."""
    j, k = pairs(dim, device)
    positions = j.new_empty(dim, dim)
    positions[j, k] = positions[k, j] = torch.arange(len(j), device=device)
    return positions


def triangular(quadratic: Tensor) -> Tensor:
    """Return the upper-triangular tensor ``(..., r, r)`` with the same quadratic forms as a full one."""
    return quadratic.triu() + quadratic.tril(-1).mT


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
    return quadratic.new_zeros(len(monomials)).index_put((positions,), quadratic, accumulate=True)

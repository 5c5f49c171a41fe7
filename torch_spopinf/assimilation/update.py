"""One analysis of an ensemble square-root filter, for many regions at once.

With ``S`` the members' predicted observations as anomalies, scaled so that ``SᵀS`` is their covariance in units of the
noise, and ``L Lᵀ = I + SᵀS``, the anomalies of any state are multiplied by ``I − S (L + I)⁻ᵀ L⁻¹ Sᵀ`` (Andrews, 1968).
Unlike the symmetric root, this takes no eigenvectors, so it is quick and has a gradient where values are missing.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

JITTER = 1e-13  # of a Gram matrix's trace, which lets one that lacks full rank be factored


class Update(NamedTuple):
    """The members of each region change by ``mixing @ weights @ anomalies``."""

    mixing: Tensor  # (regions, members, k)
    weights: Tensor  # (regions, k, members)
    evidence: Tensor  # (regions,): the log-likelihood, less that of an ensemble without spread
    surprise: Tensor  # (regions,): twice its derivative by the log of the ensemble's variance; zero on average

    @classmethod
    def of(cls, table: Tensor) -> "Update":
        """Solve a table ``(regions, k, members + 1)`` that holds ``Sᵀ``, and then the innovations in the same unit."""
        members = table.shape[2] - 1
        table = _compressed(table) if table.shape[1] > members else table
        spread, identity = table[..., :-1], torch.eye(table.shape[1], dtype=table.dtype, device=table.device)
        root = torch.linalg.cholesky_ex(torch.baddbmm(identity, spread, spread.mT)).L
        solved = torch.linalg.solve_triangular(root, table, upper=False)
        weights, whitened = solved[..., :-1], solved[..., -1:]
        shrinking = torch.linalg.solve_triangular(root + identity, spread, upper=False)
        explained = (table[..., -1].square() - whitened[..., 0].square()) / 2 - root.diagonal(0, 1, 2).log()
        surprise = (weights.mT @ whitened).square().sum((1, 2)) - weights.square().sum((1, 2))
        return cls((whitened / math.sqrt(members - 1) - shrinking).mT, weights, explained.sum(1), surprise.detach())

    def change(self, anomalies: Tensor) -> Tensor:
        """Return that of any values whose anomalies are ``(regions, members, n)``."""
        return self.mixing @ (self.weights @ anomalies)


def _compressed(table: Tensor) -> Tensor:
    """Return the table of as many observations as there are members, which tell the same about those."""
    products = table[..., :-1].mT @ table
    gram, identity = products[..., :-1], torch.eye(products.shape[1], dtype=table.dtype, device=table.device)
    jitter = JITTER * (1 + gram.detach().diagonal(0, 1, 2).sum(1))
    root = torch.linalg.cholesky_ex(gram + jitter[:, None, None] * identity).L
    return torch.cat([root.mT, torch.linalg.solve_triangular(root, products[..., -1:], upper=False)], dim=2)

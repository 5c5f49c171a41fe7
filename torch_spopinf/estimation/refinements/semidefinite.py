"""A quadratic programme over positive semidefinite matrices, by a primal-dual interior-point method.

Its Hessian inherits the Gram matrix's condition number, 1e8 and more on real data. Newton steps do not mind that, where
first-order methods such as ADMM crawl.
"""

import torch
from torch import Tensor

from torch_spopinf.estimation.solvers.inverses import inverse_root, safe_cholesky
from torch_spopinf.structure.drift import symmetric
from torch_spopinf.structure.monomials import pairs


class SymmetricBasis:
    """An orthonormal basis of the symmetric matrices that have `blocks` diagonal blocks ``(r, r)`` and no more."""

    def __init__(self, dim: int, device: torch.device, blocks: int = 1) -> None:
        corners = dim * torch.arange(blocks, device=device)
        self.j, self.k = (pairs(dim, device)[:, None] + corners[:, None]).flatten(1)
        self.eye = torch.eye(blocks * dim, dtype=torch.float64, device=device)
        self.norms = 0.5**0.5 + (0.5 - 0.5**0.5) * self.eye[self.j, self.k]

    def vector(self, matrix: Tensor) -> Tensor:
        """Return the coordinates of the symmetric part of matrices ``(..., r, r)``."""
        return self.norms * (matrix + matrix.mT)[..., self.j, self.k]

    def matrix(self, vector: Tensor) -> Tensor:
        upper = vector.new_zeros(*vector.shape[:-1], *self.eye.shape)
        upper[..., self.j, self.k] = self.norms * vector
        return upper + upper.mT

    def product(self, left: Tensor, right: Tensor) -> Tensor:
        """Return the matrix of the map ``X -> sym(left X right)``."""
        j, k = self.j, self.k
        (left_j, right_j), (left_k, right_k) = (left[j], right[j]), (left[k], right[k])
        half = left_j[:, j] * right_k[:, k] + left_k[:, k] * right_j[:, j]
        mixed = left_j[:, k] * right_k[:, j]
        return self.norms[:, None] * (half + mixed + mixed.T) * self.norms


def minimize(hessian: Tensor, target: Tensor, basis: SymmetricBasis, tolerance: float, slack: float) -> Tensor | None:
    """Return the ``x >= 0`` that minimises ``x . hessian x / 2 - target . x``, or None if there is no minimum.

    At the minimum ``hessian x - target`` is semidefinite too, to within `slack`. All are coordinates in `basis`, and
    `tolerance` bounds the relative duality gap.
    """
    dim = len(basis.eye)
    excess = float(torch.linalg.eigvalsh(basis.matrix(target))[-1])
    if excess <= 0:
        return torch.zeros_like(target)
    stiffness = float(hessian.diagonal().median().clamp(min=1e-12 * hessian.diagonal().max()))
    if not stiffness > 0:
        return None
    dual, gap = basis.eye * (10 * excess / stiffness), basis.eye * (10 * float(target.norm()))
    centering, solution = 0.3, None
    for _ in range(100):
        x = basis.vector(dual)
        residual, duality = hessian @ x - target - basis.vector(gap), float((dual * gap).sum())
        if residual.norm() < slack:
            solution = x
            if duality < tolerance * max(float(x @ target), 1.0):
                break
        try:
            dual_root = inverse_root(dual)
            inverse = dual_root @ dual_root.T
            newton = safe_cholesky(hessian + basis.product(inverse, gap))
            wanted = basis.vector(centering * duality / dim * inverse - gap) - residual
            change = torch.cholesky_solve(wanted[:, None], newton)[:, 0]
            dual_step, gap_step = basis.matrix(change), basis.matrix(hessian @ change + residual)
            length = min(_room(dual_root, dual_step), _room(inverse_root(gap), gap_step))
        except torch.linalg.LinAlgError:  # rounding has reached the cone's boundary, or the programme is unbounded
            break
        dual, gap = dual + length * dual_step, gap + length * gap_step
        centering = 0.05 if length > 0.8 else 0.2 if length > 0.4 else 0.5
    return solution


def _room(root: Tensor, step: Tensor) -> float:
    """Return how much of a step keeps the matrix with this inverse root well inside the cone, at most all of it."""
    lowest = float(torch.linalg.eigvalsh(symmetric(root.T @ step @ root))[0])
    return 1.0 if lowest > -0.95 else -0.95 / lowest

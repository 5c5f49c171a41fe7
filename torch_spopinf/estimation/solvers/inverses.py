"""Applying the inverse of the normal matrix ``K = Q^-1 (x) M + Gamma`` to coefficients ``(..., r, p)``.

``Q`` is the noise covariance and ``M`` the Gram matrix. Each class uses all the structure that its case leaves.
"""

from collections.abc import Iterator
from typing import Protocol

import torch
from torch import Tensor


class Inverse(Protocol):
    separable: bool  # whether the equations are uncoupled

    def __call__(self, force: Tensor) -> Tensor:
        """Return ``K^-1 force``."""

    def colour(self, white: Tensor) -> Tensor:
        """Turn standard normal draws into draws with covariance ``K^-1``."""

    def blocks(self) -> Iterator[Tensor]:
        """Yield each equation's own ``(p, p)`` block of ``K^-1``."""


class KroneckerInverse:
    """Where the ridge is negligible: ``K^-1 = Q (x) M^-1``."""

    def __init__(self, covariance: Tensor, gram_inverse: Tensor, correlated: bool) -> None:
        self.covariance = covariance
        self.gram_inverse = gram_inverse
        self.separable = not correlated

    def __call__(self, force: Tensor) -> Tensor:
        if force.dtype == torch.float64:
            return self.covariance @ (force @ self.gram_inverse)
        # In float32 the product runs a quarter faster with the large matrix on the left, and in float64 slower.
        return self.covariance @ (self.gram_inverse @ force.flatten(0, -2).T).T.reshape(force.shape)

    def colour(self, white: Tensor) -> Tensor:
        return torch.linalg.cholesky(self.covariance) @ white @ safe_cholesky(self.gram_inverse).T

    def blocks(self) -> Iterator[Tensor]:
        return (variance * self.gram_inverse for variance in self.covariance.diagonal())


class SpectralInverse:
    """Where it is not: ``K^-1 = (U (x) V) diag(gains) (U (x) V)^T``, with one ``V`` for all equations and iterations.

    Args:
        basis: ``V``, which diagonalises the Gram matrix to `data` and the features' ridge to `ridge`.
        equation_ridge: The ridge's factor for each equation, ``(r,)``.
    """

    def __init__(
        self, covariance: Tensor, basis: Tensor, data: Tensor, ridge: Tensor, equation_ridge: Tensor, correlated: bool
    ) -> None:
        root = equation_ridge.sqrt()
        scaled = root[:, None] * covariance * root
        values, vectors = torch.linalg.eigh(scaled) if correlated else (scaled.diagonal(), torch.ones_like(root).diag())
        values = values.clamp(min=1e-15 * values.max()) if correlated else values
        self.basis = basis
        self.mixing = vectors / root[:, None]
        self.separable = not correlated
        self.gains = 1 / (data / values[:, None] + ridge)

    def __call__(self, force: Tensor) -> Tensor:
        return self.mixing @ (self.gains * (self.mixing.T @ force @ self.basis)) @ self.basis.T

    def colour(self, white: Tensor) -> Tensor:
        return self.mixing @ (self.gains.sqrt() * white) @ self.basis.T

    def blocks(self) -> Iterator[Tensor]:
        return ((self.basis * gains) @ self.basis.T for gains in self.mixing.square() @ self.gains)


class SupportInverse:
    """Where each equation keeps its own features: one small factorisation an equation. The noise is diagonal."""

    separable = True

    def __init__(self, variances: Tensor, gram: Tensor, ridge: Tensor, support: Tensor) -> None:
        self.width = len(gram)
        self.kept = [mask.nonzero()[:, 0] for mask in support]
        self.roots = [
            inverse_root(gram[kept][:, kept] / variance + penalty[kept].diag())
            for kept, variance, penalty in zip(self.kept, variances, ridge, strict=True)
        ]

    def __call__(self, force: Tensor) -> Tensor:
        solved = torch.zeros_like(force)
        for i, (kept, root) in enumerate(zip(self.kept, self.roots, strict=True)):
            solved[..., i, kept] = force[..., i, kept] @ root @ root.T
        return solved

    def colour(self, white: Tensor) -> Tensor:
        draws = torch.zeros_like(white)
        for i, (kept, root) in enumerate(zip(self.kept, self.roots, strict=True)):
            draws[..., i, kept] = white[..., i, kept] @ root.T
        return draws

    def blocks(self) -> Iterator[Tensor]:
        for kept, root in zip(self.kept, self.roots, strict=True):
            block = root.new_zeros(self.width, self.width)
            block[kept[:, None], kept] = root @ root.T
            yield block


class DenseInverse:
    """Where no structure is left. `normal` is ``K`` on the supported coefficients, in row-major order."""

    separable = False

    def __init__(self, normal: Tensor, support: Tensor) -> None:
        self.shape = support.shape
        self.root = normal.new_zeros(support.numel(), len(normal))
        self.root[support.flatten()] = inverse_root(normal)

    def __call__(self, force: Tensor) -> Tensor:
        return (force.flatten(-2) @ self.root @ self.root.T).unflatten(-1, self.shape)

    def colour(self, white: Tensor) -> Tensor:
        return (white.flatten(-2)[..., : self.root.shape[1]] @ self.root.T).unflatten(-1, self.shape)

    def blocks(self) -> Iterator[Tensor]:
        return (rows @ rows.T for rows in self.root.split(self.shape[1]))


def safe_cholesky(matrix: Tensor) -> Tensor:
    """Return the Cholesky factor of a matrix that is positive definite but for rounding, nudging it if need be."""
    for nudge in (0.0, 1e-14, 1e-12, 1e-10, 1e-8, 1e-6):
        nudged = matrix.diagonal_scatter(matrix.diagonal() * (1 + nudge)) if nudge else matrix
        factor, failed = torch.linalg.cholesky_ex(nudged)
        if not failed:
            return factor
    raise torch.linalg.LinAlgError("The matrix is not positive definite.")


def inverse_root(matrix: Tensor) -> Tensor:
    """Return ``F`` with ``F F^T`` the inverse of a positive definite matrix."""
    eye = torch.eye(len(matrix), dtype=matrix.dtype, device=matrix.device)
    return torch.linalg.solve_triangular(safe_cholesky(matrix).T, eye, upper=True)

"""The normal matrix: factored once, and inverted for any noise covariance and support."""

import math
from functools import cached_property

import torch
from torch import Tensor

from torch_spopinf._devices import float32_products_are_exact
from torch_spopinf._limits import require_memory
from torch_spopinf.errors import option
from torch_spopinf.estimation.solvers.inverses import (
    DenseInverse,
    Inverse,
    KroneckerInverse,
    SpectralInverse,
    SupportInverse,
    inverse_root,
)
from torch_spopinf.estimation.solvers.ridge import Ridge

SINGULAR = 1e14  # the condition number from which rounding has swallowed a direction of the Gram matrix
JITTER = 1e-14
NEGLIGIBLE = 1e-6


class NormalMatrix:
    """``K = Q^-1 (x) M + Gamma``, for a Gram matrix ``M`` and responses of mean square `power` ``(r,)``.

    Attributes:
        condition: An estimate of the condition number of ``M`` with its diagonal scaled to one.
        jitter: What `gram` holds on its diagonal beyond ``M``, ``(p,)``. It is zero unless ``M`` is singular to
            rounding, and then it holds the directions that the data do not see near where they are.
    """

    def __init__(self, gram: Tensor, ridge: Ridge, power: Tensor) -> None:
        self.ridge = ridge
        self.strengths = ridge.equations * power
        diagonal = gram.diagonal().clamp(min=1e-10 * gram.diagonal().max()).clamp(min=1e-100)
        root = diagonal.sqrt()
        scaled = gram / root[:, None] / root
        largest = max(_largest_eigenvalue(scaled), 1.0)
        factor, failed = torch.linalg.cholesky_ex(scaled)
        del scaled  # at 100 states each of these matrices takes 200 MB
        self.condition = math.inf
        self.gram = gram
        self.jitter = torch.zeros_like(diagonal)
        self._gram_inverse: Tensor | None = None
        if not failed:
            inverse = torch.cholesky_inverse(factor)
            softest = _largest_eigenvalue(inverse)
            self.condition = largest * softest
            # This bounds the ridge's share of K in any direction. A negligible ridge can be left out of the inverse,
            # because `constrained_step` keeps it in the force, and so each update corrects for it.
            share = self.strengths.max() * (ridge.features / diagonal).max() * softest
            if self.condition < 1e10 and share < NEGLIGIBLE:
                self._gram_inverse = inverse.div_(root[:, None]).div_(root)
        if not self.condition < SINGULAR:
            self.jitter = JITTER * largest * diagonal
            self.gram = gram + self.jitter.diag()

    def inverse(self, covariance: Tensor, support: Tensor, correlated: bool) -> Inverse:
        """Return the inverse on a support ``(r, p)``."""
        if support.all():
            if self._gram_inverse is not None:
                return KroneckerInverse(covariance, self._gram_inverse, correlated)
            return SpectralInverse(covariance, *self._spectrum, self.ridge.equations, correlated)
        if not correlated:
            size = 8 * float(support.sum(1).square().sum())
            require_memory(size, "A fit on this support", "Keep fewer states or terms.", support.device)
            return SupportInverse(covariance.diagonal(), self.gram, self.ridge.matrix, support)
        size = 40 * support.numel() * float(support.sum())
        require_memory(
            size,
            f"{option('noise', 'full')} on a sparse support",
            f"Use {option('noise', 'diagonal')}.",
            support.device,
        )
        equation, feature = support.nonzero().T
        normal = covariance.inverse()[equation][:, equation] * self.gram[feature][:, feature]
        return DenseInverse(normal + self.ridge.matrix[support].diag(), support)

    @property
    def suits_single(self) -> bool:
        """Whether ``M^-1`` keeps a few digits in float32, and is large enough for that to save time."""
        exact = float32_products_are_exact(self.gram.device)
        return self._gram_inverse is not None and self.condition <= 1e8 and len(self.gram) >= 200 and exact

    @cached_property
    def single_inverse(self) -> Tensor:
        """``M^-1`` over its first entry, in float32."""
        assert self._gram_inverse is not None
        return (self._gram_inverse / self._gram_inverse[0, 0]).float()

    @cached_property
    def _spectrum(self) -> tuple[Tensor, Tensor, Tensor]:
        """Return a basis that diagonalises both ``M`` and the features' ridge, and the two diagonals."""
        whitening = inverse_root(self.gram + (self.strengths.log().mean().exp() * self.ridge.features).diag())
        _, vectors = torch.linalg.eigh(whitening.T @ (self.ridge.features[:, None] * whitening))
        basis = whitening @ vectors
        squares = basis.square()
        data = (basis * (self.gram @ basis)).sum(0).clamp(min=1e-16 * self.gram.diagonal() @ squares)
        return basis, data, self.ridge.features @ squares


def _largest_eigenvalue(matrix: Tensor) -> float:
    """Estimate it by power iteration, from a fixed start that has no symmetry to share with the data."""
    vector = torch.arange(1, len(matrix) + 1, dtype=matrix.dtype, device=matrix.device).square().sin() + 0.5
    for _ in range(8):
        vector = matrix @ (vector / vector.norm())
    return float(vector.norm().nan_to_num(nan=0.0, posinf=math.inf))

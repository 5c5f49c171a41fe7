"""The multipliers' equation by preconditioned conjugate gradients, which never form its matrix."""

from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_spopinf.estimation.solvers.inverses import Inverse, KroneckerInverse
from torch_spopinf.structure.monomials import cubic_positions
from torch_spopinf.structure.rows import EnergyRows, Rows

CHECK_EVERY = 4  # each look at the residual stalls a GPU
MOST_STEPS = 2000
SINGLE_RANGE = 1e-5  # the least ratio of the preconditioner's rates that float32 resolves

Operator = Callable[[Tensor], Tensor]


class IterativeSolver:
    """Costs ``r p^2`` operations a step, and takes the more steps the further the states are from Gaussian.

    Args:
        noise: The noise covariance, ``(r, r)``.
        spread: The states' covariance, ``(r, r)``.
        reduction: By how much one solve shrinks the residual.
        single: The inverse Gram matrix in float32, divided by its first entry, if that is accurate enough to steer by.
            Every round of the fit corrects the last in float64, so the steps in between may be this rough.
    """

    name = "cg"

    def __init__(
        self, inverse: Inverse, rows: Rows, noise: Tensor, spread: Tensor, reduction: float, single: Tensor | None
    ) -> None:
        self.inverse, self.rows, self.reduction = inverse, rows, reduction
        self.converged, self.steps, self.dtype, self.unit = True, 0, noise.dtype, noise.new_ones(())
        self.precondition: Operator = torch.clone
        if not isinstance(rows, EnergyRows):
            return
        basis, rates = _gaussian_modes(rows, noise, spread)
        if single is not None and isinstance(inverse, KroneckerInverse) and rates[0] > SINGLE_RANGE * rates[-1]:
            weight, size = rows.weight.max(), noise.max()  # float32 has too little range for the data's units
            self.inverse = KroneckerInverse((noise / size).float(), single, correlated=True)
            self.rows, self.dtype = replace(rows, weight=(rows.weight / weight).float()), single.dtype
            self.unit = weight**2 * size * inverse.gram_inverse[0, 0]
        self.precondition = _gaussian_inverse(rows, basis.to(self.dtype), (rates / rates[-1]).to(self.dtype))

    def __call__(self, violation: Tensor) -> Tensor:
        """Return the multipliers for violations ``(..., m)``; `converged` turns false if the steps ran out."""
        norm = violation.abs().amax(-1, keepdim=True).clamp(min=1e-300)
        return self._iterate((violation / norm).to(self.dtype)) * (norm / self.unit)

    def _iterate(self, residual: Tensor) -> Tensor:
        solution = torch.zeros_like(residual)
        direction = self.precondition(residual)
        size = _dot(residual, direction)
        target = size * self.reduction**2
        for step in range(MOST_STEPS):
            if step % CHECK_EVERY == 0 and (size <= target).all():
                return solution
            image = self.rows.apply(self.inverse(self.rows.adjoint(direction)))
            length = _ratio(size, _dot(direction, image))
            solution.addcmul_(length, direction)
            residual.addcmul_(length, image, value=-1)
            preconditioned = self.precondition(residual)
            previous, size = size, _dot(residual, preconditioned)
            direction = preconditioned.addcmul_(_ratio(size, previous), direction)
            self.steps += 1
        self.converged = False
        return solution


def _gaussian_modes(rows: EnergyRows, noise: Tensor, spread: Tensor) -> tuple[Tensor, Tensor]:
    """Return ``T = L U`` and ``d``, where ``spread = L L^T`` and ``L^T W noise W L = U diag(d) U^T``."""
    weight = rows.weight.diag() if rows.weight.ndim == 1 else rows.weight
    values, vectors = torch.linalg.eigh(spread)
    root = vectors * (values / values[-1].clamp(min=1e-30)).clamp(min=1e-10).sqrt()
    rates, rotation = torch.linalg.eigh(root.T @ weight @ noise @ weight @ root)
    return root @ rotation, rates.clamp(min=1e-14 * rates[-1])


def _gaussian_inverse(rows: EnergyRows, basis: Tensor, rates: Tensor) -> Operator:
    """Return the inverse of ``G K^-1 G^T`` as it would be for Gaussian states, up to a factor. It costs ``r^4``.

    Hold the multipliers as a symmetric tensor. The matrix is diagonal once all three modes are contracted with ``T``,
    and its entries are ``d_i + d_j + d_k``.
    """
    dim = len(basis)
    gains = 1 / (rates[:, None, None] + rates[:, None] + rates)
    positions = cubic_positions(rows.monomials, dim).flatten()
    orderings = positions.bincount(minlength=len(rows) + 1)[:-1]
    i, j, k = rows.monomials.T
    sorted_places = (i * dim + j) * dim + k

    def contract(tensor: Tensor, matrix: Tensor) -> Tensor:
        for _ in range(3):  # each pass contracts the last mode and moves it to the front
            tensor = (matrix @ tensor.unflatten(-1, (dim * dim, dim)).mT).flatten(-2)
        return tensor

    def precondition(residual: Tensor) -> Tensor:
        tensor = pad(residual / orderings, (0, 1)).index_select(-1, positions)
        return contract(gains.flatten() * contract(tensor, basis.T), basis).index_select(-1, sorted_places)

    return precondition


def _dot(left: Tensor, right: Tensor) -> Tensor:
    return (left * right).sum(-1, keepdim=True)


def _ratio(top: Tensor, bottom: Tensor) -> Tensor:
    """Divide, giving zero where the solve became exact between two checks."""
    return (top / bottom).where(bottom > 0, 0)

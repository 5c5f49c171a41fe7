"""The multipliers' equation as it stands, preconditioned by its exact inverse for Gaussian states.

A step costs ``r p^2`` operations, and the further the states are from Gaussian the more steps it takes.
"""

from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_spopinf.estimation.solvers.inverses import Inverse, KroneckerInverse
from torch_spopinf.estimation.solvers.iterative import MultiplierEquation, Operator, multiplier_product
from torch_spopinf.structure.monomials import cubic_positions
from torch_spopinf.structure.rows import EnergyRows, Rows

SINGLE_RANGE = 1e-5  # the least ratio of the preconditioner's rates that float32 resolves


def gaussian_equation(
    inverse: Inverse, rows: Rows, noise: Tensor, spread: Tensor, single: Tensor | None
) -> MultiplierEquation:
    """Return the equation of the multipliers, with its exact inverse for Gaussian states as the preconditioner.

    Args:
        inverse: The inverse of the normal matrix.
        rows: The rows of the constraint.
        noise: The covariance of the noise, ``(r, r)``.
        spread: The covariance of the states, ``(r, r)``.
        single: The inverse Gram matrix in float32, divided by its first entry, if that is accurate enough to steer by.
    """
    if not isinstance(rows, EnergyRows):
        return MultiplierEquation(multiplier_product(inverse, rows), torch.clone)
    basis, rates = gaussian_modes(rows, noise, spread)
    rates = rates / rates[-1]
    if single is None or not isinstance(inverse, KroneckerInverse) or rates[0] <= SINGLE_RANGE:
        return MultiplierEquation(multiplier_product(inverse, rows), _gaussian_inverse(rows, basis, rates))
    weight, size = rows.weight.max(), noise.max()  # float32 has too little range for the data's units
    unit = weight**2 * size * inverse.gram_inverse[0, 0]
    rough = KroneckerInverse((noise / size).float(), single, correlated=True)
    product = multiplier_product(rough, replace(rows, weight=(rows.weight / weight).float()))
    precondition = _gaussian_inverse(rows, basis.float(), rates.float())
    return MultiplierEquation(product, precondition, Tensor.float, lambda solution: solution.double() / unit)


def weighted_noise(rows: EnergyRows, noise: Tensor) -> Tensor:
    """Return ``W noise W``, the covariance of the noise in the equations that the rows sum."""
    weight = rows.weight.diag() if rows.weight.ndim == 1 else rows.weight
    return weight @ noise @ weight


def gaussian_modes(rows: EnergyRows, noise: Tensor, spread: Tensor) -> tuple[Tensor, Tensor]:
    """Return ``T = L U`` and ``d``, where ``spread = L L^T`` and ``L^T W noise W L = U diag(d) U^T``."""
    values, vectors = torch.linalg.eigh(spread)
    root = vectors * (values / values[-1].clamp(min=1e-30)).clamp(min=1e-10).sqrt()
    rates, rotation = torch.linalg.eigh(root.T @ weighted_noise(rows, noise) @ root)
    return root @ rotation, rates.clamp(min=1e-14 * rates[-1])


class Cubes:
    """Values ``(..., m)``, one for each row, held as symmetric tensors ``(..., r^3)``."""

    def __init__(self, rows: EnergyRows) -> None:
        self.dim, (i, j, k) = len(rows.support), rows.monomials.T
        self.positions = cubic_positions(rows.monomials, self.dim).flatten()
        self.orderings = self.positions.bincount(minlength=len(rows) + 1)[:-1]
        self.sorted_places = (i * self.dim + j) * self.dim + k

    def spread(self, values: Tensor) -> Tensor:
        return pad(values, (0, 1)).index_select(-1, self.positions)

    def collect(self, tensor: Tensor) -> Tensor:
        return tensor.index_select(-1, self.sorted_places)

    def contract(self, tensor: Tensor, matrix: Tensor) -> Tensor:
        """Multiply all three modes by a matrix ``(r, r)``."""
        for _ in range(3):  # each pass contracts the last mode and moves it to the front
            tensor = (matrix @ tensor.unflatten(-1, (self.dim**2, self.dim)).mT).flatten(-2)
        return tensor


def _gaussian_inverse(rows: EnergyRows, basis: Tensor, rates: Tensor) -> Operator:
    """Return the inverse of ``G K^-1 G^T`` as it would be for Gaussian states, up to a factor. It costs ``r^4``.

    Hold the multipliers as a symmetric tensor. The matrix is diagonal once all three modes are contracted with ``T``,
    and its entries are ``d_i + d_j + d_k``.
    """
    cubes, gains = Cubes(rows), 1 / (rates[:, None, None] + rates[:, None] + rates).flatten()

    def precondition(residual: Tensor) -> Tensor:
        modal = cubes.contract(cubes.spread(residual / cubes.orderings), basis.T)
        return cubes.collect(cubes.contract(gains * modal, basis))

    return precondition

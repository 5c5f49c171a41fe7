"""The multipliers' equation rewritten in the modes that would make it diagonal for Gaussian states.

The change of basis keeps the equation's form, with ``T^T W Q W T`` for the noise and the inverse Gram matrix of the
modes' products for that of the states'. It costs about twenty steps, once. After that no step transforms anything, and
the preconditioner is the matrix's true diagonal, which is closer than the Gaussian one.
"""

import math

import torch
from torch import Tensor

from torch_spopinf.estimation.solvers.gaussian import SINGLE_RANGE, Cubes, gaussian_modes, weighted_noise
from torch_spopinf.estimation.solvers.iterative import MultiplierEquation, Operator
from torch_spopinf.integration.jit import has_kernels
from torch_spopinf.structure.monomials import pair_positions, pairs
from torch_spopinf.structure.rows import EnergyRows, Rows

FEWEST_STATES = 32  # with fewer, a step is too cheap for the change of basis to matter
PACKED_STATES = 56  # from here on the compiled product saves more than loading numba takes
STALE = 2.0  # the factor by which the noise may change its shape before other modes would save steps
BATCH = 64  # forms that change basis at a time: enough for a fast product, and few enough for the cache


def has_modes(rows: Rows, noise: Tensor, spread: Tensor) -> bool:
    """Whether the change of basis pays, float32 resolves it, and no row is excluded: the modes mix them all."""
    dim = len(noise)
    if not isinstance(rows, EnergyRows) or dim < FEWEST_STATES or len(rows) < math.comb(dim + 2, 3):
        return False
    rates = gaussian_modes(rows, noise, spread)[1]
    return bool(rates[0] > SINGLE_RANGE * rates[-1])


class Modes:
    """The inverse Gram matrix ``(p, p)`` in the modes of one noise covariance, for use with any that is like it."""

    def __init__(self, gram_inverse: Tensor, rows: EnergyRows, noise: Tensor, spread: Tensor) -> None:
        self.rows, self.cubes, products = rows, Cubes(rows), rows.groups.shape[1]
        self.basis, self.rates = gaussian_modes(rows, noise, spread)
        self.size = gram_inverse[0, 0]  # float32 has too little range for the data's units
        single, basis = (gram_inverse[:products, :products] / self.size).float(), self.basis.float()
        matrix = _in_modes(_in_modes(single, basis), basis)
        self.diagonal, self.multiply = matrix.diagonal().clone(), _multiplier(matrix, len(noise))

    def suit(self, noise: Tensor) -> bool:
        """Whether a noise covariance is still nearly a multiple of the one that chose the modes."""
        root = self.rates.sqrt()
        changes = torch.linalg.eigvalsh(self._noise(noise) / root[:, None] / root)
        return bool(changes[-1] < STALE * changes[0])

    def equation(self, noise: Tensor) -> MultiplierEquation:
        cubes, rows, mixing = self.cubes, self.rows, self._noise(noise)
        unit, mixing = self.size * mixing.max(), (mixing / mixing.max()).float()

        def product(multipliers: Tensor) -> Tensor:
            force = mixing @ rows.fill_groups(multipliers)
            return rows.sum_groups(self.multiply(force.flatten(0, -2)).reshape(force.shape))

        def enter(violation: Tensor) -> Tensor:
            modal = cubes.contract(cubes.spread(violation / cubes.orderings), self.basis.T)
            return (cubes.collect(modal) * cubes.orderings).float()

        def leave(solution: Tensor) -> Tensor:
            return cubes.collect(cubes.contract(cubes.spread(solution.double()), self.basis)) / unit

        gains = 1 / rows.sum_groups(mixing.diagonal()[:, None] * self.diagonal)
        return MultiplierEquation(product, gains.mul, enter, leave)

    def _noise(self, noise: Tensor) -> Tensor:
        return self.basis.T @ weighted_noise(self.rows, noise) @ self.basis


def _in_modes(forms: Tensor, basis: Tensor) -> Tensor:
    """Substitute ``z = T x`` in quadratic forms, whose coefficients come as columns and return as rows."""
    dim, (j, k) = len(basis), pairs(len(basis), basis.device)
    places, upper = pair_positions(dim, basis.device).flatten(), j * dim + k
    twice, changed = 1 + (j == k).to(forms.dtype)[:, None], forms.new_empty(forms.T.shape)
    for part, out in zip(forms.split(BATCH, dim=1), changed.split(BATCH), strict=True):
        hessians = (part * twice).index_select(0, places)
        half = (basis.T @ hessians.view(dim, -1)).view(dim, dim, -1)
        out.copy_((basis.T @ half).flatten(0, 1).index_select(0, upper).div_(twice).T)
    return changed


def _multiplier(matrix: Tensor, dim: int) -> Operator:
    """Return the product of rows with a symmetric matrix."""
    if matrix.device.type != "cpu" or dim < PACKED_STATES or not has_kernels():
        return lambda rows: (matrix @ rows.T).T  # with the large matrix on the left, the product runs a quarter faster
    from torch_spopinf.estimation.solvers.packed import PackedMatrix  # numba takes a while to import

    return PackedMatrix(matrix)

"""The inverse of ``G K^-1 G^T`` through the space of the transitions, for a record that has few.

The data span ``N < p`` directions, and on all others ``K`` is the ridge alone. Each coefficient feeds one row, so the
matrix is a diagonal ``D`` less ``U U^T``, where ``U`` has ``N`` columns for each equation. By Woodbury's identity its
inverse takes a factor of ``I - U^T D^-1 U``, which has ``r N`` rows in place of ``m``.
"""

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_spopinf._devices import median_along
from torch_spopinf.estimation.solvers.direct import solve_factored
from torch_spopinf.estimation.solvers.inverses import SpectralInverse, safe_cholesky
from torch_spopinf.structure.monomials import pair_positions
from torch_spopinf.structure.rows import EnergyRows


class TransitionInverse:
    """Maps violations ``(..., m)`` to multipliers, for uncoupled equations and a diagonal energy.

    It is exact but for the rounding that the Gram matrix holds along what the data do not see.

    Args:
        ridge: The features' ridge ``(p,)``, above zero.
        count: The number of transitions, ``N``.
    """

    def __init__(self, inverse: SpectralInverse, rows: EnergyRows, ridge: Tensor, count: int) -> None:
        basis, seen_gains, unseen_gain = _split(inverse, ridge, count)
        products, weights = rows.groups.shape[1], (rows.weight * inverse.mixing.diagonal()).square()[:, None]
        self.rows, self.basis = rows, basis[:products]
        self.amplitudes = (weights * (unseen_gain - seen_gains).clamp(min=0)).sqrt()  # (r, N)
        self.diagonal = rows.sum_groups(weights * unseen_gain / ridge[:products])
        self.factor = safe_cholesky(self._capacitance())

    def __call__(self, violation: Tensor) -> Tensor:
        rows, first = self.rows, violation / self.diagonal
        seen = rows.fill_groups(first) @ self.basis * self.amplitudes
        solved = solve_factored(self.factor, seen.flatten(-2)).view(seen.shape)
        return first + rows.sum_groups((solved * self.amplitudes) @ self.basis.T) / self.diagonal

    def _capacitance(self) -> Tensor:
        """Return the lower triangle of ``I - U^T D^-1 U``. Equations i and j meet only in the r rows ``{i, j, k}``."""
        (dim, count), basis = self.amplitudes.shape, self.basis
        shares = pad(1 / self.diagonal, (0, 1))[self.rows.groups]
        places, matrix = pair_positions(dim, basis.device), basis.new_zeros(dim, count, dim, count)
        for i in range(dim):
            others = basis[places[:i]] * shares[i, places[:i], None]  # [j, k, n]: the term a_j a_k of equation i
            matrix[i, :, :i] = (others.mT @ basis[places[i]]).transpose(0, 1)
            matrix[i, :, i] = basis.T @ (shares[i, :, None] * basis)
        amplitudes = self.amplitudes.flatten()
        matrix = matrix.view(len(amplitudes), -1).mul_(amplitudes).mul_(-amplitudes[:, None])
        matrix.diagonal().add_(1)
        return matrix


def _split(inverse: SpectralInverse, ridge: Tensor, count: int) -> tuple[Tensor, Tensor, Tensor]:
    """Return ``V (p, N)``, ``g (r, N)`` and ``c (r, 1)`` for which an equation's ``K^-1 = c / ridge - V (c - g) V^T``.

    The directions that the data see have the lowest gains. They are made orthonormal anew, since the subtraction needs
    more digits than the eigenvectors have.
    """
    root = ridge.sqrt()[:, None]
    gains = inverse.gains * (ridge @ inverse.basis.square())
    order = gains.log().sum(0).argsort()
    seen, unseen = order[:count].flip(0), order[count:]  # the least seen have the most digits, so they come first
    basis = torch.linalg.qr(root * inverse.basis[:, seen]).Q / root
    return basis, gains[:, seen], median_along(gains[:, unseen], 1)[:, None]

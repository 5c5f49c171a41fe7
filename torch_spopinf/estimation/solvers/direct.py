"""The multipliers' equation ``G K^-1 G^T lambda = violation``, by Cholesky factorisation as in the paper."""

from itertools import islice

import torch
from torch import Tensor

from torch_spopinf._limits import require_memory
from torch_spopinf.errors import option
from torch_spopinf.estimation.solvers.inverses import Inverse, safe_cholesky
from torch_spopinf.structure.rows import EnergyRows, Rows

MANY_ROWS = 12_000  # beyond this (40 states) a factorisation is too slow to be chosen unasked
BATCH = 1 << 22  # coefficients handled at a time where many right-hand sides are solved


class DirectSolver:
    """Costs ``m^3 / 3`` operations for ``m`` rows, whatever the conditioning."""

    name = "direct"
    converged = thorough = True

    def __init__(self, inverse: Inverse, rows: Rows, remedy: str = f"Pass {option('solver', 'cg')}.") -> None:
        work = f"The direct solve of {len(rows):,} constraints"
        require_memory(32 * len(rows) ** 2, work, remedy, rows.support.device)
        self.factor = safe_cholesky(_multiplier_matrix(inverse, rows))

    def __call__(self, violation: Tensor) -> Tensor:
        """Return the multipliers for violations ``(..., m)``."""
        return solve_factored(self.factor, violation)


def solve_factored(factor: Tensor, sides: Tensor) -> Tensor:
    """Return the solutions for right-hand sides ``(..., m)``, given the matrix's lower Cholesky factor."""
    columns = sides.reshape(sides.shape[:-1].numel(), len(factor)).T
    half = torch.linalg.solve_triangular(factor, columns, upper=False)  # cholesky_solve copies the factor
    return torch.linalg.solve_triangular(factor.T, half, upper=True).T.reshape(sides.shape)


def _multiplier_matrix(inverse: Inverse, rows: Rows) -> Tensor:
    count = len(rows)
    device = rows.support.device
    if isinstance(rows, EnergyRows) and rows.weight.ndim == 1 and inverse.separable:
        # Each coefficient feeds one row, so an equation's block of K^-1 only has to be added in the right places.
        matrix = torch.zeros(count + 1, count + 1, dtype=torch.float64, device=device)
        products = rows.groups.shape[1]
        blocks = inverse.blocks()
        size = max(BATCH // products**2 // 16, 1)
        for groups, weights in zip(rows.groups.split(size), rows.weight.split(size), strict=True):
            entries = torch.stack([block[:products, :products] for block in islice(blocks, len(groups))])
            places = groups[:, :, None] * (count + 1) + groups[:, None, :]
            # One equation at a time, no two entries meet in a place that is kept, so CUDA's order cannot matter.
            for own, block in zip(places, entries.mul_(weights[:, None, None] ** 2), strict=True):
                matrix.view(-1).index_add_(0, own.flatten(), block.flatten())
        return matrix[:count, :count]
    matrix = torch.eye(count, dtype=torch.float64, device=device)
    for units in matrix.split(max(BATCH // rows.support.numel(), 1)) if count else ():
        units.copy_(rows.apply(inverse(rows.adjoint(units))))
    return matrix

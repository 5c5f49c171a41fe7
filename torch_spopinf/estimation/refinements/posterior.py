"""The Gaussian posterior of the coefficients, ``P = K^-1 - K^-1 G^T (G K^-1 G^T)^-1 G K^-1``, never formed."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from torch_spopinf.errors import wording
from torch_spopinf.estimation.frame import Frame
from torch_spopinf.estimation.solvers.direct import BATCH, DirectSolver
from torch_spopinf.estimation.solvers.system import ConstrainedSystem


@dataclass(frozen=True)
class Posterior:
    """The uncertainty of a fit about its estimate, in the data's variables."""

    frame: Frame
    system: ConstrainedSystem
    sigma_error: Tensor  # (r,): the relative standard error of each noise amplitude
    find_robust: Callable[[], Tensor | None] | None = None  # which takes far longer than the fit

    @cached_property
    def robust(self) -> Tensor | None:
        """``(k, r, p)``: a root of the covariance, where correlated rows put it off ``P``."""
        return None if self.find_robust is None else self.find_robust()

    def standard_errors(self) -> Tensor:
        """Return each coefficient's standard error, ``(r, p)``."""
        if self.robust is not None:
            return self.frame.restore(self.robust).norm(dim=0)
        return self.frame.scale[:, None] * variances(self.system, self.frame.restore_features).sqrt()

    def deviation(self, generator: torch.Generator | None) -> tuple[Tensor, Tensor]:
        """Return one draw: the change in the coefficients, and a triangular matrix that multiplies the noise factor."""
        rows, scale = self.system.rows, self.frame.scale

        def white(*shape: int) -> Tensor:
            return torch.randn(shape, generator=generator, dtype=scale.dtype, device=scale.device)

        change = self.system.inverse.colour(white(*rows.support.shape))
        change = change if self.robust is None else torch.tensordot(white(len(self.robust)), self.robust, dims=1)
        for _ in range(3):  # conditioning on the rows; the later rounds mop up after an iterative solve
            change = change + self.system.solve(torch.zeros_like(change), rows.apply(change))[0]
        # Bartlett's decomposition for many transitions: off the diagonal, the variance is twice that on it.
        noise = self.sigma_error[:, None] * white(len(scale), len(scale))
        return self.frame.restore(change), 2**0.5 * noise.tril(-1) + noise.diagonal().exp().diag()


def variances(system: ConstrainedSystem, transform: Callable[[Tensor], Tensor] = torch.clone) -> Tensor:
    """Return the diagonal of ``P``, ``(r, p)``, after a linear `transform` of each equation's coefficients."""
    system = system.factored(
        f"{wording('Take', 'In Python, take')} the spread of result.sample(n) instead, which needs no such matrix."
    )
    assert isinstance(system.solver, DirectSolver)
    free = torch.stack([transform(transform(block).T).diagonal() for block in system.inverse.blocks()])
    factor, removed = system.solver.factor, torch.zeros_like(free)
    eye = torch.eye(len(factor), dtype=factor.dtype, device=factor.device)
    for multipliers in torch.linalg.solve_triangular(factor, eye, upper=False).split(max(BATCH // free.numel(), 1)):
        removed += transform(system.inverse(system.rows.adjoint(multipliers))).square().sum(0)
    return (free - removed).where(free - removed > 1e-13 * free, 0)  # below that, a row fixes the coefficient

"""The multipliers' equation by preconditioned conjugate gradients, which never form its matrix."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torch_spopinf.estimation.solvers.inverses import Inverse
from torch_spopinf.structure.rows import Rows

CHECK_EVERY = 4  # each look at the residual stalls a GPU
MOST_STEPS = 2000

Operator = Callable[[Tensor], Tensor]


class MultiplierEquation(NamedTuple):
    """``G K^-1 G^T lambda = violation``, in the variables and the precision in which it is cheapest to iterate.

    Every round of the fit corrects the last in float64, so `product` only has to be close.
    """

    product: Operator
    precondition: Operator
    enter: Operator = torch.clone  # from a violation to the right-hand side
    leave: Operator = torch.clone  # from the solution to the multipliers


class IterativeSolver:
    """Costs one product a step, until the residual has shrunk by the factor `reduction`."""

    name = "cg"
    thorough = False  # whether a round of the fit may take its solves as exact

    def __init__(self, equation: MultiplierEquation, reduction: float, most_steps: int = MOST_STEPS) -> None:
        self.equation, self.reduction, self.most_steps = equation, reduction, most_steps
        self.converged, self.steps, self._next_reduction = True, 0, reduction

    def relax(self, reduction: float) -> None:
        """Let the next solve, and only that, stop at a larger `reduction`."""
        self._next_reduction = max(reduction, self.reduction)

    def __call__(self, violation: Tensor) -> Tensor:
        """Return the multipliers for violations ``(..., m)``; `converged` turns false if the steps ran out."""
        norm = violation.abs().amax(-1, keepdim=True).clamp(min=1e-300)
        return self.equation.leave(self._iterate(self.equation.enter(violation / norm))) * norm

    def _iterate(self, residual: Tensor) -> Tensor:
        solution = torch.zeros_like(residual)
        direction = self.equation.precondition(residual)
        size = _dot(residual, direction)
        target, self._next_reduction = size * self._next_reduction**2, self.reduction
        for step in range(self.most_steps):
            if step % CHECK_EVERY == 0 and (size <= target).all():
                return solution
            image = self.equation.product(direction)
            length = _ratio(size, _dot(direction, image))
            solution.addcmul_(length, direction)
            residual.addcmul_(length, image, value=-1)
            preconditioned = self.equation.precondition(residual)
            previous, size = size, _dot(residual, preconditioned)
            direction = preconditioned.addcmul_(_ratio(size, previous), direction)
            self.steps += 1
        self.converged = False
        return solution


def multiplier_product(inverse: Inverse, rows: Rows) -> Operator:
    """Return the product with ``G K^-1 G^T``."""
    return lambda multipliers: rows.apply(inverse(rows.adjoint(multipliers)))


def _dot(left: Tensor, right: Tensor) -> Tensor:
    return (left * right).sum(-1, keepdim=True)


def _ratio(top: Tensor, bottom: Tensor) -> Tensor:
    """Divide, giving zero where the solve became exact between two checks."""
    return (top / bottom).where(bottom > 0, 0)

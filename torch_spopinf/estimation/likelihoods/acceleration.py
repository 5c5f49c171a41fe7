"""Anderson acceleration of the noise update, for the ill-conditioned fits whose alternation creeps."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

PLAIN_STEPS = 5  # well-posed fits finish by then, exactly as the paper's algorithm does
MEMORY = 8
LONGEST = 2.0  # the largest jump in a log-variance


class Accelerator:
    """Extrapolates the fixed-point iteration on the noise covariance, and takes back a jump that did harm."""

    def __init__(self) -> None:
        self.steps = 0
        self.history: list[tuple[Tensor, Tensor]] = []  # each update's result, and how far it moved
        self.retreat: Tensor | None = None
        self.cost = math.inf
        self.stretch = 1.0

    def next(self, used: Tensor, updated: Tensor, cost: Callable[[], float]) -> Tensor:
        """Return the covariance to try next, given that `used` led to `updated` at the given cost."""
        self.steps += 1
        if self.steps < PLAIN_STEPS:
            return updated
        result = _coordinates(updated)
        move, reached = result - _coordinates(used), cost()
        if self.retreat is not None and reached > self.cost + 1e-6 and move.norm() > self.history[-1][1].norm() / 2:
            retreat, self.retreat, self.history, self.stretch = self.retreat, None, [], 1.0
            return retreat
        self.history, self.cost = [*self.history[-MEMORY:], (result, move)], reached
        if len(self.history) < 2:
            return updated
        results, moves = (torch.stack(side).diff(dim=0) for side in zip(*self.history, strict=True))
        jump = -results.T @ (torch.linalg.pinv(moves.T, rtol=1e-8) @ move)
        if jump @ move < 0:  # that aims at a saddle which the iteration is leaving, so hasten the leaving instead
            self.stretch *= 2
            jump = (self.stretch - 1) * move
        else:
            self.stretch = 1.0
        self.retreat = updated
        return _covariance(result + jump / (jump.abs().max() / LONGEST).clamp(min=1), len(updated))


def _coordinates(covariance: Tensor) -> Tensor:
    """Return unit-free coordinates in which every point is a covariance: log-variances and correlations' factors."""
    factor = torch.linalg.cholesky(covariance)
    slopes = (factor / factor.diagonal()[:, None]).asinh()
    return slopes.diagonal_scatter(covariance.diagonal().log()).flatten()


def _covariance(coordinates: Tensor, dim: int) -> Tensor:
    matrix = coordinates.view(dim, dim)
    factor = matrix.tril().sinh().fill_diagonal_(1)
    factor = factor / factor.norm(dim=1, keepdim=True) * (matrix.diagonal() / 2).exp()[:, None]
    return factor @ factor.T

"""Stepwise tests on a Gaussian estimate, by the sweep operator."""

import torch
from torch import Tensor

DETERMINED = 1e-11  # the share of its variance below which an entry has none left


def sweep(values: Tensor, covariance: Tensor, threshold: float, large: bool) -> tuple[Tensor, Tensor]:
    """Condition on entries being zero, one at a time, and take back a choice that later ones make wrong.

    An entry's score is ``value^2 / variance`` given the others chosen. The smallest score goes first while it is under
    `threshold`; with `large`, the largest while it is over.

    Returns:
        The mask of the chosen entries, and every entry's final score, each ``(n,)``.
    """
    size = covariance.diagonal().clamp(min=0).sqrt()
    unit = (1 / size).where(size > 0, 0)
    values, matrix = values * unit, unit[:, None] * covariance * unit
    chosen = torch.zeros_like(values, dtype=torch.bool)
    for _ in range(4 * len(values) + 1):  # each move improves a criterion, so only rounding could exhaust this
        movable = chosen | (matrix.diagonal() > DETERMINED)
        scores = (values.square() / matrix.diagonal().abs()).where(movable, 0)
        gains = ((scores - threshold) * torch.where(chosen == large, -1, 1)).where(movable, 0)
        if not (gains > 0).any():
            break
        n = int(gains.argmax())
        column, pivot, value = matrix[n].clone(), float(matrix[n, n]), float(values[n])
        matrix.addr_(column, column, alpha=-1 / pivot)
        values -= column * (value / pivot)
        matrix[n] = matrix[:, n] = column / abs(pivot)
        matrix[n, n], values[n], chosen[n] = -1 / pivot, value / abs(pivot), ~chosen[n]
    return chosen, scores

"""The vector autoregression (VAR) that any model has to beat: least squares, with its order chosen by BIC."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torch_spopinf.data.record import Record
from torch_spopinf.data.spread import mean_and_spread
from torch_spopinf.estimation.memory.factors import ROWS, factor_in_folds, log_volume, ridge_solutions

HIGHEST_ORDER = 12
KEPT = 0.7  # the share of the transitions that must still have a full past at the highest order
ROWS_A_TERM = 2  # with fewer, the residuals' covariance is too poorly known to compare orders by
ROUNDING = 1e-13  # residuals below this share of a state's spread are all equally exact


class Autoregression(NamedTuple):
    """``a' - center = constant + sum_k weights[k] (a_{-k} - center) + noise``."""

    center: Tensor
    constant: Tensor
    weights: Tensor  # (order, r, r)
    covariance: Tensor


def fit_autoregression(record: Record) -> Autoregression:
    """Return the VAR of an evenly spaced record."""
    center, spread = mean_and_spread(record)
    order, dim = _best_order(record, center, spread.where(spread > 0, 1)), record.dim
    weights, residuals = _regress(_factor(record, center, order), order, dim)
    freedom = max(record.count(order + 1) - len(weights), 1)
    return Autoregression(center, weights[0], weights[1:].view(order, dim, dim).mT, residuals.T @ residuals / freedom)


def _best_order(record: Record, center: Tensor, spread: Tensor) -> int:
    """Compare the orders on the same transitions."""
    dim, orders = record.dim, range(1, HIGHEST_ORDER + 1)
    enough = [n for n in orders if record.count(n + 1) >= max(KEPT * record.count(), ROWS_A_TERM * (n + 1) * dim)]
    highest = max(enough, default=1)
    factor, count = _factor(record, center, highest), record.count(highest + 1)

    def criterion(order: int) -> float:
        _, residuals = _regress(factor, order, dim)
        misfit = log_volume(residuals.T @ residuals, count * (ROUNDING * spread) ** 2)
        return count * float(misfit) + math.log(count) * order * dim**2

    return min(range(1, highest + 1), key=criterion)


def _factor(record: Record, center: Tensor, order: int) -> Tensor:
    """Return the factor of the columns: one, the last `order` states from the latest back, and the next state."""

    def table(states: Tensor) -> Tensor:
        past = [states[order - 1 - lag : -1 - lag] for lag in range(order)]
        return torch.cat([torch.ones_like(past[0][..., :1]), *past, states[order:]], dim=-1).flatten(0, 1)

    tables = (table(states - center) for states in record.stretches(ROWS, order + 1))
    return factor_in_folds(record, tables, record.count(order + 1), (order + 1) * record.dim + 1, folds=1)[0]


def _regress(factor: Tensor, order: int, dim: int) -> tuple[Tensor, Tensor]:
    design, responses = factor[:, : 1 + order * dim], factor[:, -dim:]
    weights = ridge_solutions(design, responses, factor.new_zeros(1))[0]
    return weights, responses - design @ weights

"""The vector autoregression (VAR) that any model has to beat: least squares, with its order chosen by BIC."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torch_spopinf.data.record import Record, Run
from torch_spopinf.data.spread import mean_and_spread
from torch_spopinf.estimation.memory.factors import ROWS, factor_in_folds, log_volume, ridge_solutions
from torch_spopinf.structure.signals import NO_SIGNALS, Signals

HIGHEST_ORDER = 12
KEPT = 0.7  # the share of the transitions that must still have a full past at the highest order
ROWS_A_TERM = 2  # with fewer, the residuals' covariance is too poorly known to compare orders by
ROUNDING = 1e-13  # residuals below this share of a state's spread are all equally exact


class Autoregression(NamedTuple):
    """``a' - center = constant + season @ waves + sum_k (weights[k] (a_{-k} - center) + gains[k] u_{-k}) + noise``."""

    center: Tensor
    constant: Tensor
    weights: Tensor  # (order, r, r)
    covariance: Tensor
    signals: Signals
    gains: Tensor  # (order, r, m)
    season: Tensor  # (r, 2h)


def fit_autoregression(record: Record, signals: Signals = NO_SIGNALS) -> Autoregression:
    """Return the VAR of an evenly spaced record, forced by its inputs at every lag and by the season."""
    center, spread = mean_and_spread(record)
    order, dim = _best_order(record, signals, center, spread.where(spread > 0, 1)), record.dim
    weights, residuals = _regress(_factor(record, signals, center, order), signals, order, dim)
    covariance = residuals.T @ residuals / max(record.count(order + 1) - len(weights), 1)
    season, lagged = weights[1 : 1 + signals.waves].T, weights[1 + signals.waves :].view(order, -1, dim).mT
    return Autoregression(center, weights[0], lagged[..., :dim], covariance, signals, lagged[..., dim:], season)


def _best_order(record: Record, signals: Signals, center: Tensor, spread: Tensor) -> int:
    """Compare the orders on the same transitions."""
    dim, size, orders = record.dim, record.dim + signals.inputs, range(1, HIGHEST_ORDER + 1)
    enough = [n for n in orders if record.count(n + 1) >= max(KEPT * record.count(), ROWS_A_TERM * (n + 1) * size)]
    highest = max(enough, default=1)
    factor, count = _factor(record, signals, center, highest), record.count(highest + 1)

    def criterion(order: int) -> float:
        _, residuals = _regress(factor, signals, order, dim)
        misfit = log_volume(residuals.T @ residuals, count * (ROUNDING * spread) ** 2)
        return count * float(misfit) + math.log(count) * order * dim * size

    return min(range(1, highest + 1), key=criterion)


def _factor(record: Record, signals: Signals, center: Tensor, order: int) -> Tensor:
    """Return the factor of the columns: one, the waves, the last `order` states and inputs, and the next state."""

    def table(piece: Run) -> Tensor:
        states, held = piece.states.double() - center, signals.over_steps(piece.drive)
        held = states[1:, :, :0] if held is None else held
        rows = torch.cat([states[:-1], held[..., : signals.inputs]], dim=-1)
        past = [rows[order - 1 - lag : len(rows) - lag] for lag in range(order)]
        waves = held[order - 1 :, :, signals.inputs :]
        return torch.cat([torch.ones_like(past[0][..., :1]), waves, *past, states[order:]], dim=-1).flatten(0, 1)

    tables, width = map(table, record.pieces(ROWS, order + 1)), _width(signals, order, record.dim) + record.dim
    return factor_in_folds(record, tables, record.count(order + 1), width, folds=1)[0]


def _width(signals: Signals, order: int, dim: int) -> int:
    return 1 + signals.waves + order * (dim + signals.inputs)


def _regress(factor: Tensor, signals: Signals, order: int, dim: int) -> tuple[Tensor, Tensor]:
    design, responses = factor[:, : _width(signals, order, dim)], factor[:, -dim:]
    weights = ridge_solutions(design, responses, factor.new_zeros(1))[0]
    return weights, responses - design @ weights

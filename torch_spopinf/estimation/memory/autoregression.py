"""The vector autoregression (VAR) that any model has to beat: least squares, with its order chosen by BIC."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torch_spopinf.data.record import Record, Run
from torch_spopinf.data.sites import pooled
from torch_spopinf.data.spread import mean_and_spread
from torch_spopinf.estimation.memory.factors import ROWS, factor_in_folds, log_volume, ridge_solutions
from torch_spopinf.estimation.memory.sites import Sites
from torch_spopinf.structure.lattice import Neighbourhood, at_every_site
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
    neighbourhood: Neighbourhood | None = None  # on a lattice. All else is then of one site, which sees these values.


def fit_autoregression(
    record: Record,
    signals: Signals = NO_SIGNALS,
    neighbourhood: Neighbourhood | None = None,
    highest_order: int = HIGHEST_ORDER,
) -> Autoregression:
    """Return the VAR of an evenly spaced record, forced by its inputs at every lag and by the season."""
    sites = Sites.of(record, neighbourhood)
    (center, spread), seen = mean_and_spread(pooled(record, sites.dim)), sites.dim * sites.neighbours
    order = _best_order(record, sites, signals, center, spread.where(spread > 0, 1), highest_order)
    weights, residuals = _regress(_factor(record, sites, signals, center, order), sites, signals, order)
    covariance = residuals.T @ residuals / max(record.count(order + 1) * sites.count - len(weights), 1)
    season, lagged = weights[1 : 1 + signals.waves].T, weights[1 + signals.waves :].view(order, -1, sites.dim).mT
    on_states, on_inputs = lagged[..., :seen], lagged[..., seen:]
    return Autoregression(center, weights[0], on_states, covariance, signals, on_inputs, season, neighbourhood)


def _best_order(record: Record, sites: Sites, signals: Signals, center: Tensor, spread: Tensor, most: int) -> int:
    """Compare the orders on the same transitions."""
    size, orders = sites.dim * sites.neighbours + signals.inputs, range(1, most + 1)
    rows = {order: record.count(order + 1) * sites.count for order in orders}
    enough = [n for n in orders if rows[n] >= max(KEPT * rows[1], ROWS_A_TERM * (n + 1) * size)]
    highest = max(enough, default=1)
    factor, count = _factor(record, sites, signals, center, highest), rows[highest]

    def criterion(order: int) -> float:
        _, residuals = _regress(factor, sites, signals, order)
        misfit = log_volume(residuals.T @ residuals, count * (ROUNDING * spread) ** 2)
        return count * float(misfit) + math.log(count) * order * sites.dim * size

    return min(range(1, highest + 1), key=criterion)


def _factor(record: Record, sites: Sites, signals: Signals, center: Tensor, order: int) -> Tensor:
    """Return the factor of the columns: one, the waves, the last `order` states and inputs, and the next state."""

    def table(piece: Run) -> Tensor:
        states, held = piece.states.double() - at_every_site(center, record.dim), signals.over_steps(piece.drive)
        seen = sites.around(states[:-1])
        held = seen[..., :0] if held is None else held
        rows = torch.cat([seen, held[..., : signals.inputs]], dim=-1)
        past = [rows[order - 1 - lag : len(rows) - lag] for lag in range(order)]
        waves, following = held[order - 1 :, :, signals.inputs :], sites.own(states[order:])
        return torch.cat([torch.ones_like(past[0][..., :1]), waves, *past, following], dim=-1).flatten(0, 1)

    tables = map(table, record.pieces(max(ROWS * sites.dim // record.dim, 1), order + 1))
    width = _width(sites, signals, order) + sites.dim
    return factor_in_folds(record, tables, record.count(order + 1) * sites.count, width, folds=1)[0]


def _width(sites: Sites, signals: Signals, order: int) -> int:
    return 1 + signals.waves + order * (sites.dim * sites.neighbours + signals.inputs)


def _regress(factor: Tensor, sites: Sites, signals: Signals, order: int) -> tuple[Tensor, Tensor]:
    design, responses = factor[:, : _width(sites, signals, order)], factor[:, -sites.dim :]
    weights = ridge_solutions(design, responses, factor.new_zeros(1))[0]
    return weights, responses - design @ weights

"""Quadratic models from opinf and PySINDy, with their settings chosen on validation data.

The grids suit a record in the units of `Record.normalized`.
"""

import math
import warnings
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import product

import numpy as np
import opinf
import pysindy
from scipy.signal import savgol_filter

import torch_spopinf as sp
from experiments.real_data import measures
from experiments.real_data.records import Record

Candidate = Callable[[Record], sp.SPOpInfLayer]

DERIVATIVES = ("forward", "fourth order", "smoothed")
PENALTIES = list(product((1e-4, 1e-1), (1e-4, 1e-3, 1e-2, 0.03, 0.1, 0.3, 1, 10)))  # up to linear, and quadratic
PIECES = 40
TRAPPING_STATES = 10  # PySINDy's trapping optimiser holds an array of 3 GB at r = 20, and of 14 GB at r = 30


def tuned_opinf(record: Record, quick: bool = False) -> sp.SPOpInfLayer:
    """opinf's own search goes by the training error, so each pair of penalties also competes on the validation data."""
    searches = [("forward", PIECES), ("fourth order", PIECES), ("fourth order", 1)]
    candidates = [partial(search_opinf, derivative=name, pieces=pieces) for name, pieces in searches]
    candidates += [
        partial(fit_opinf, derivative=name, penalties=pair) for name, pair in product(DERIVATIVES, PENALTIES)
    ]
    return best(candidates[2:4] if quick else candidates, record)


def tuned_stlsq(record: Record, quick: bool = False) -> sp.SPOpInfLayer:
    settings = [("smoothed", 0.01, 1e-8)] if quick else product(DERIVATIVES, (0, 0.01, 0.1), (1e-8, 1e-4, 1e-2, 1))
    return best(
        [partial(fit_stlsq, derivative=name, threshold=cut, ridge=ridge) for name, cut, ridge in settings], record
    )


def tuned_trapping(record: Record, quick: bool = False) -> sp.SPOpInfLayer:
    settings = product(DERIVATIVES[:2], (1,) if quick else (1e-2, 1, 1e2))
    iterations = 5 if quick else 2000 if record.dim <= 3 else 300 if record.dim <= 5 else 60
    return best(
        [partial(fit_trapping, derivative=name, eta=eta, iterations=iterations) for name, eta in settings], record
    )


def best(candidates: list[Candidate], record: Record) -> sp.SPOpInfLayer:
    """Rank candidates by their forecasts of the last quarter, and refit the best whose long run stays in range."""
    validation, scores, models = replace(record, held_out=None).split(), {}, []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # poor candidates overflow or fail to converge, and lose
        for candidate in candidates:
            with suppress(RuntimeError):  # opinf's search found no stable model
                scores[candidate] = measures.forecast_skill(candidate(validation), validation).rmse
        for candidate in sorted(scores, key=scores.get):
            with suppress(RuntimeError):
                models.append(candidate(record))
                paths = measures.long_run(models[-1], replace(record, settled=record.states))
                if measures.in_range(paths, record).all():
                    return models[-1]
    return models[0]


def differentiate(record: Record, derivative: str) -> tuple[list[np.ndarray], list[np.ndarray]]:
    """Return the states and their rates, ``(time, r)`` for each stretch between gaps."""
    whole = record.states.numpy()
    runs = [whole[run] for run in np.ma.clump_unmasked(np.ma.masked_invalid(whole.sum(1)))]
    if derivative == "smoothed":
        return runs, [savgol_filter(run, 7, 3, deriv=1, delta=record.dt, axis=0) for run in runs]
    scheme = opinf.ddt.fwd1 if derivative == "forward" else opinf.ddt.ord4
    states, rates = zip(*(scheme(run.T, record.dt) for run in runs), strict=True)
    return [part.T for part in states], [part.T for part in rates]


def regularizer(record: Record, penalties: tuple[float, float]) -> np.ndarray:
    return math.sqrt(len(record.states)) * np.repeat(penalties, [1 + record.dim, math.comb(record.dim + 1, 2)])


def opinf_model(record: Record, penalties: tuple[float, float]) -> opinf.models.ContinuousModel:
    return opinf.models.ContinuousModel("cAH", solver=opinf.lstsq.TikhonovSolver(regularizer(record, penalties)))


def fit_opinf(record: Record, derivative: str, penalties: tuple[float, float]) -> sp.SPOpInfLayer:
    states, rates = (np.concatenate(runs).T for runs in differentiate(record, derivative))
    return sp.interop.from_opinf(opinf_model(record, penalties).fit(states, rates))


def search_opinf(record: Record, derivative: str, pieces: int) -> sp.SPOpInfLayer:
    """Let opinf choose the penalties, by integrating the record in `pieces`."""
    length = max(len(record.states) // pieces, record.lead)
    states, rates = (
        [piece.T for run in runs for piece in np.array_split(run, max(len(run) // length, 1))]
        for runs in differentiate(record, derivative)
    )
    rom = opinf.ROM(opinf_model(record, PENALTIES[0]))
    rom.fit_regselect_continuous(
        PENALTIES,
        [record.dt * np.arange(piece.shape[1]) for piece in states],
        states,
        rates,
        regularizer_factory=partial(regularizer, record),
        gridsearch_only=True,
        rtol=1e-4,
    )
    return sp.interop.from_opinf(rom.model)


def fit_stlsq(record: Record, derivative: str, threshold: float, ridge: float) -> sp.SPOpInfLayer:
    optimizer = pysindy.STLSQ(threshold, alpha=ridge * len(record.states), unbias=False)
    return fit_sindy(record, derivative, optimizer)


def fit_trapping(record: Record, derivative: str, eta: float, iterations: int) -> sp.SPOpInfLayer:
    optimizer = pysindy.TrappingSR3(
        _n_tgts=record.dim,
        _include_bias=True,
        reg_weight_lam=0,
        eta=eta,
        alpha_m=0.9 * eta,
        gamma=-0.01,
        max_iter=iterations,
    )
    return fit_sindy(record, derivative, optimizer)


def fit_sindy(record: Record, derivative: str, optimizer: pysindy.BaseOptimizer) -> sp.SPOpInfLayer:
    states, rates = differentiate(record, derivative)
    model = pysindy.SINDy(optimizer, pysindy.PolynomialLibrary(degree=2))
    return sp.interop.from_pysindy(model.fit(states, t=record.dt, x_dot=rates))

"""How many of a driven model's terms a record supports: the harmonics, and the shrinkage of each kind of term.

Forecasts alone decide this. A long run would favour too little shrinkage, whose noise makes up for lost variance.
"""

import math
import statistics
from collections.abc import Callable
from dataclasses import replace
from functools import cache

from torch_spopinf.data.splitting import hold_out
from torch_spopinf.structure.terms import Terms
from torch_spopinf.tuning.layers.recipes import REFUSALS, Recipe, Trials, most_harmonics

FACTORS = (0, 1, 10, 100, 1000)  # each says that a kind of term explains one over that of the increments' variance
FORCING_FACTORS = (0, 1000)  # a forcing has so few terms that it is either plain to see or absent
MOST_HARMONICS = 4
MARGIN = 0.001  # in the log of the score, with the same starts and noise: what a change or a harmonic must gain
SCARCE = 20  # transitions a term, below which every quarter of the record is held out in turn

Variations = Callable[[Trials, Recipe], list[Recipe]]


def best_signals(trials: Trials) -> Recipe:
    """Vary one setting at a time, and take its best value if that forecasts better. Without signals, do nothing."""
    if not trials.signals_of(trials.first):
        return trials.first
    best, merit = trials.first, _merit(trials)
    for variations in VARIATIONS:
        challenger = min(variations(trials, best), key=merit, default=best)
        if challenger != best and merit(challenger) < merit(best) - MARGIN:
            best = challenger
    return best


def _merit(trials: Trials) -> Callable[[Recipe], float]:
    """Return the function that gives a recipe's log score on held-out stretches. Lower is better."""
    record, folds = trials.record, trials.folds
    if record.count() < SCARCE * Terms(record.dim, True, trials.signals_of(trials.first)).width:
        quarters = (hold_out(record, n / 4, (n + 1) / 4) for n in range(4))
        folds = [(rest, held) for rest, held in quarters if rest.runs and held.runs]

    @cache
    def merit(recipe: Recipe) -> float:
        trials.tick()
        try:
            scores = [trials.judge.forecast(trials.resolvable_fit(recipe, rest), held) for rest, held in folds]
        except REFUSALS:
            return math.inf
        return statistics.fmean(map(math.log, scores)) + MARGIN * recipe.harmonics

    return merit


def _quadratic(trials: Trials, best: Recipe) -> list[Recipe]:
    return [replace(best, shrinkage=float(factor * Terms(trials.record.dim).products)) for factor in FACTORS]


def _input_products(trials: Trials, best: Recipe) -> list[Recipe]:
    terms = float(trials.signals.inputs * trials.record.dim)
    strengths = [terms * factor for factor in FACTORS if trials.signals.bilinear]
    return [replace(best, input_shrinkage=best.input_shrinkage._replace(products=s)) for s in strengths]


def _input_forcing(trials: Trials, best: Recipe) -> list[Recipe]:
    strengths = [float(trials.signals.inputs * factor) for factor in FORCING_FACTORS if trials.signals.inputs]
    return [replace(best, input_shrinkage=best.input_shrinkage._replace(forcing=s)) for s in strengths]


def _seasonal_products(trials: Trials, best: Recipe) -> list[Recipe]:
    strengths = [2.0 * trials.record.dim * factor for factor in FACTORS if best.harmonics]
    return [replace(best, seasonal_shrinkage=best.seasonal_shrinkage._replace(products=s)) for s in strengths]


def _seasonal_forcing(trials: Trials, best: Recipe) -> list[Recipe]:
    strengths = [2.0 * factor for factor in FORCING_FACTORS if best.harmonics]
    return [replace(best, seasonal_shrinkage=best.seasonal_shrinkage._replace(forcing=s)) for s in strengths]


def _harmonics(trials: Trials, best: Recipe) -> list[Recipe]:
    if trials.signals.harmonics or trials.signals.period is None:
        return []
    most = min(most_harmonics(trials.record, trials.signals), MOST_HARMONICS)
    return [replace(best, harmonics=harmonics) for harmonics in range(most + 1)]


VARIATIONS: list[Variations] = [
    _quadratic,
    _input_products,
    _input_forcing,
    _seasonal_products,
    _seasonal_forcing,
    _harmonics,
]

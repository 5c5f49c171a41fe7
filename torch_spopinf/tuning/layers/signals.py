"""How much of a season and of its inputs a record supports: the harmonics, and the shrinkage of their terms."""

from collections.abc import Callable
from dataclasses import replace

from torch_spopinf.tuning.layers.candidates import MARGIN
from torch_spopinf.tuning.layers.recipes import Recipe, Trials, most_harmonics

FACTORS = (0, 1, 10, 100, 1000)  # as for the quadratic terms: each says what share of the variance these explain
FORCING_FACTORS = (0, 100)  # a forcing has so few terms that it is either plain to see or absent
MOST_HARMONICS = 4

Variations = Callable[[Trials, Recipe], list[Recipe]]


def best_signals(trials: Trials, best: Recipe) -> Recipe:
    """Vary one setting at a time, and take its best value if that forecasts clearly better."""
    for variations in VARIATIONS:
        challenger = min(variations(trials, best), key=lambda recipe: trials.attempt(recipe).promise, default=best)
        if trials.attempt(challenger).promise < trials.attempt(best).promise - MARGIN:
            best = challenger
    return best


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


def _input_products(trials: Trials, best: Recipe) -> list[Recipe]:
    terms = float(trials.signals.inputs * trials.record.dim)
    strengths = [terms * factor for factor in FACTORS if trials.signals.bilinear]
    return [replace(best, input_shrinkage=best.input_shrinkage._replace(products=s)) for s in strengths]


def _input_forcing(trials: Trials, best: Recipe) -> list[Recipe]:
    strengths = [float(trials.signals.inputs * factor) for factor in FORCING_FACTORS if trials.signals.inputs]
    return [replace(best, input_shrinkage=best.input_shrinkage._replace(forcing=s)) for s in strengths]


VARIATIONS: list[Variations] = [_input_products, _input_forcing, _seasonal_products, _seasonal_forcing, _harmonics]

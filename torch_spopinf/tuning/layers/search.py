"""The search for a layer: improve the fit, finish it, and make the best finish from the whole record."""

from dataclasses import replace
from typing import NamedTuple

from torch_spopinf.errors import DataError
from torch_spopinf.nn.layer import SPOpInfLayer
from torch_spopinf.tuning.layers.candidates import MARGIN, changes, finishes
from torch_spopinf.tuning.layers.judge import Verdict
from torch_spopinf.tuning.layers.recipes import Recipe, Trials
from torch_spopinf.tuning.layers.signals import best_signals

CLOSE = 0.03  # an error in the energy or the variance that is not worth calibrating away
PREFERENCE = 3 * MARGIN  # what a certificate is worth, and having won the narrow contests among the fits
FINALISTS = 3  # recipes that are made from the whole record before the least bad is accepted


class Made(NamedTuple):
    """A model of the whole record, with the verdict of its final run."""

    layer: SPOpInfLayer
    recipe: Recipe
    verdict: Verdict


def best_fit(trials: Trials) -> Recipe:
    """Try one change at a time, and keep each that forecasts better."""
    best = trials.first.afresh(noise=trials.noise or "diagonal")
    for change in changes(trials.record.dim):
        if change.when(trials, best):
            candidate = replace(best, **change.settings)
            if trials.attempt(best).promise - change.margin > trials.attempt(candidate).promise:
                best = candidate
    return best_signals(trials, best)


def best_layer(trials: Trials, fit: Recipe) -> Made:
    """Return the first finalist that holds up in a longer run, or else the least bad."""
    _try_finishes(trials, fit)
    usable = [recipe for recipe in trials.verdicts if recipe not in trials.refusals]
    finalists = []
    for recipe in sorted(usable, key=lambda recipe: _merit(trials, recipe, fit))[:FINALISTS]:
        if (made := _make(trials, recipe)) is not None:
            if made.verdict.good:
                return made
            finalists.append(made)
    if not finalists:
        raise DataError(f"No fit succeeded on these data. {next(iter(trials.refusals.values()))}.")
    return min(finalists, key=lambda made: made.verdict.score)


def _try_finishes(trials: Trials, fit: Recipe) -> None:
    others = [recipe for recipe in trials.verdicts if recipe != fit]
    good: list[Recipe] = []
    for recipe, when in finishes(fit, sorted(others, key=lambda recipe: trials.verdicts[recipe].promise)):
        if when(trials, fit, good) and _finish(trials, recipe).good:
            good.append(recipe)


def _finish(trials: Trials, recipe: Recipe) -> Verdict:
    """Calibrate a recipe, unless it needs none or is beyond it."""
    verdict = trials.attempt(recipe)
    if verdict.diverged or (verdict.good and verdict.climate.total < CLOSE):
        return verdict
    return trials.attempt(replace(recipe, calibrated=True))


def _merit(trials: Trials, recipe: Recipe, fit: Recipe) -> float:
    """Return the score, adjusted by what is preferred among near ties. Lower is better."""
    from_best_fit = replace(recipe, bounded=False, calibrated=False) == fit
    return trials.verdicts[recipe].score + MARGIN * recipe.calibrated - PREFERENCE * (recipe.bounded + from_best_fit)


def _make(trials: Trials, recipe: Recipe) -> Made | None:
    """Fit the whole record, and calibrate if the recipe says so or the final run calls for it."""

    def judged(layer: SPOpInfLayer, calibrated: bool) -> Made:
        verdict = trials.judge.final_verdict(layer, trials.verdicts[recipe].forecast)
        return Made(layer, replace(recipe, calibrated=calibrated), verdict)

    try:
        layer = trials.resolvable_fit(recipe, trials.record)
    except ValueError as error:
        trials.refusals[recipe] = str(error).split(". ")[0]
        return None
    if recipe.calibrated:
        return judged(trials.calibrated(layer, trials.record), calibrated=True)
    plain = judged(layer, calibrated=False)
    if plain.verdict.climate.imbalance < CLOSE:
        return plain
    calibrated = judged(trials.calibrated(layer, trials.record), calibrated=True)
    return min(plain, calibrated, key=lambda made: made.verdict.score)

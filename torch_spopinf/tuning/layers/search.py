"""The search for a layer: improve the fit on parts of the record, and finish it on the whole."""

import math
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

from torch_spopinf.errors import DataError, SPOpInfError
from torch_spopinf.nn.layer import SPOpInfLayer
from torch_spopinf.tuning.layers.candidates import changes, finishes
from torch_spopinf.tuning.layers.judge import Verdict
from torch_spopinf.tuning.layers.recipes import REFUSALS, STIFF, Recipe, Trials
from torch_spopinf.tuning.layers.signals import best_signals

CLOSE = 0.03  # an error in the energy or the variance that is not worth calibrating away
FAR = 0.25  # one that a short run shows beyond doubt, which spares the long one


class Made(NamedTuple):
    """A model of the whole record, with the verdict of its final run."""

    layer: SPOpInfLayer
    recipe: Recipe
    verdict: Verdict


def best_model(trials: Trials) -> tuple[Recipe, Made]:
    """Return the best fit and its finish. Stiff layers count only if there are no others, as on a very short record."""
    for stiffest in (STIFF, math.inf):
        trials.allow(stiffest)
        fit = best_fit(trials)
        if made := best_layer(trials, fit):
            return fit, made
    cause = next(iter(trials.refusals.values()), "Each was refused on the whole record")
    raise DataError(f"No fit succeeded on these data. {cause}. Add data, or use fewer states.")


def best_fit(trials: Trials) -> Recipe:
    """Try one change at a time, and keep each that forecasts better."""
    best = replace(best_signals(trials), noise=trials.noise or "diagonal")
    for change in changes(trials.record.dim):
        candidate = replace(best, **change.settings)
        if change.when(trials, best) and _gain(trials, best, candidate) > change.margin:
            best = candidate
    return best


def best_layer(trials: Trials, fit: Recipe) -> Made | None:
    """Return the first finish that is good on the whole record, else the least bad, or None if all are refused."""
    others = sorted((recipe for recipe in trials.verdicts if recipe != fit), key=lambda r: trials.verdicts[r].promise)
    made: dict[Recipe, Made] = {}
    for recipe, when in finishes(fit, others):
        if recipe not in made and when(trials, fit, [each.verdict for each in made.values()]):
            with suppress(*REFUSALS):
                made[recipe] = _make(trials, recipe)
                if made[recipe].verdict.good:
                    return made[recipe]
    return min(made.values(), key=lambda each: each.verdict.score, default=None)


def _gain(trials: Trials, best: Recipe, candidate: Recipe) -> float:
    return trials.attempt(best).promise - trials.attempt(candidate).promise


def _make(trials: Trials, recipe: Recipe) -> Made:
    """Fit the whole record, and calibrate unless the long run needs none or is beyond it."""
    tried = trials.attempt(recipe)
    if recipe in trials.refusals:
        raise SPOpInfError(trials.refusals[recipe])
    layer = trials.resolvable_fit(recipe, trials.record)
    mended = _calibrated(trials, recipe, layer) if _is_far_off(trials, recipe, layer) else None
    if mended is not None and mended.verdict.good:
        return mended
    plain = Made(layer, recipe, trials.judge.final_verdict(layer, tried.forecast))
    if mended is None and not _is_worth_calibrating(plain.verdict):
        return plain
    return min(plain, mended or _calibrated(trials, recipe, layer), key=lambda made: made.verdict.score)


def _calibrated(trials: Trials, recipe: Recipe, layer: SPOpInfLayer) -> Made:
    """Both layers have seen the held-out stretches, so only the change in their forecasts of those counts."""
    calibrated = trials.calibrated(recipe, layer)
    forecast = trials.attempt(recipe).forecast * trials.forecast([calibrated]) / trials.forecast([layer])
    return Made(calibrated, replace(recipe, calibrated=True), trials.judge.final_verdict(calibrated, forecast))


def _is_far_off(trials: Trials, recipe: Recipe, layer: SPOpInfLayer) -> bool:
    if not trials.attempt(recipe).climate.imbalance > FAR:
        return False
    return FAR < trials.judge.runs.trial(layer).errors.imbalance < math.inf


def _is_worth_calibrating(verdict: Verdict) -> bool:
    return not (verdict.diverged or (verdict.good and verdict.climate.imbalance < CLOSE))

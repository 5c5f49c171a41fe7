"""One call from data to a model: trying fits against held-out parts of the record, and saying what was chosen."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import torch

from torch_spopinf._progress import progress
from torch_spopinf._tensors import as_count, check_choice
from torch_spopinf.data.checks import as_record
from torch_spopinf.errors import DataError, warn
from torch_spopinf.nn.layer import SPOpInfLayer
from torch_spopinf.structure.monomials import pair_count
from torch_spopinf.tuning import verdicts
from torch_spopinf.tuning.climate import quietly
from torch_spopinf.tuning.judge import Verdict
from torch_spopinf.tuning.recipes import CHEAP, Recipe, Trials

MARGIN = 0.01  # by how much a more elaborate recipe must win, or one that the residuals call for may lose
CLOSE = 0.03  # an error in the energy or the variance that is not worth calibrating away
BOUNDING_STATES = 16  # beyond this, bounding takes so long that it is kept for when nothing else works
COARSE = 0.25  # a step that moves the states this far, in units of their spread, calls for the flow scheme
FLOW_WORK = 1e10  # the most multiplications in one round of it; a twentieth of that is worth a try on any record
FEWEST = 8


@torch.no_grad()
def autofit(
    x: Any,
    dt: Any = None,
    *,
    t: Any = None,
    missing: str = "raise",
    constraint: Any = "energy",
    constant: bool = True,
    known_drift: Any = None,
    noise: str | None = None,
    standardize: bool = False,
    seed: int = 0,
) -> SPOpInfLayer:
    """Return the layer whose simulations best match the record, and warn if none matches well.

    It chooses the scheme, the shrinkage, the kind of noise, bounding and calibration. ``layer.notes`` says what it
    chose and why. The arguments are those of `SPOpInfLayer` and its `fit`; a given `noise` is kept.
    """
    record = as_record(x, dt, t, missing=missing)
    if record.count() < FEWEST:
        raise DataError(f"x has {record.count()} transitions, too short to hold any out. Add data, or use layer.fit.")
    if noise is not None:
        check_choice(noise, "noise", ("diagonal", "full"))
    arguments = {"constraint": constraint, "constant": constant, "known_drift": known_drift}
    with quietly(), progress("Trying models", unit="model") as bar:
        trials = Trials(record, arguments, standardize, as_count(seed, "seed", least=0), bar.update)
        fit = _choose_fit(trials, Recipe(noise=noise or "diagonal"), choose_noise=noise is None)
        layer, recipe, verdict = _make(trials, _rank_finishes(trials, fit))
        free = trials.attempt(replace(fit, unconstrained=True)) if constraint is not None else None
    layer.notes = verdicts.explain(trials, recipe, verdict, certified=layer.certificate() is not None)
    for doubt in verdicts.doubts(trials, verdict, trials.attempt(fit), free):
        layer.notes += f"\nWarning: {doubt}"
        warn(doubt)
    return layer


def _choose_fit(trials: Trials, best: Recipe, choose_noise: bool) -> Recipe:
    """Change one setting at a time, and keep each change that forecasts better."""
    record, checks = trials.record, trials.diagnostics

    def consider(margin: float, **changes: Any) -> bool:
        nonlocal best
        before = trials.attempt(best).promise
        if better := trials.attempt(candidate := replace(best, **changes)).promise < before - margin:
            best = candidate
        return better

    if checks.suggests_observation_noise:
        consider(-2 * MARGIN, observation_noise=True)
    # A shrinkage of s says that the quadratic terms explain about (their number) / s of the increments' variance.
    for factor in (1, 10, 100, 1000):
        consider(MARGIN, shrinkage=float(factor * pair_count(record.dim)))
    work = record.count() * record.dim * (record.dim * pair_count(record.dim + 1)) ** 2
    affordable = work < FLOW_WORK / (1 if checks.coarseness > COARSE else 20) and record.count() <= 50_000
    if affordable and checks.false_damping > 0.1 and not best.observation_noise:
        consider(-MARGIN, scheme="flow")
        if best.scheme == "flow" and record.count() > 20 * pair_count(record.dim + 1):
            consider(-MARGIN, shrinkage=0.0)  # the shrinkage may only have been making up for the scheme
    consider(MARGIN, scheme="euler")
    if choose_noise and checks.cross_correlation.max() > 2 * checks.correlation_limit:
        consider(0.0, noise="full")
    return best


def _rank_finishes(trials: Trials, fit: Recipe) -> list[Recipe]:
    """Try calibrating and bounding the chosen fit, and others if that is not enough. Return all recipes, best first."""

    def finish(recipe: Recipe) -> bool:
        verdict = trials.attempt(recipe)
        if not verdict.diverged and not (verdict.good and verdict.climate.total < CLOSE):
            verdict = trials.attempt(replace(recipe, calibrated=True))
        return verdict.good

    others = sorted((recipe for recipe in trials.verdicts if recipe != fit), key=lambda r: trials.verdicts[r].promise)
    good = finish(fit)
    certified = fit not in trials.refusals and trials.on_fold(fit, 0).certificate() is not None
    if not certified and (not good or trials.record.dim <= BOUNDING_STATES):
        # Shrinkage that was chosen only to rein in a roaming model is not needed once the bound does that.
        roams = not good and not trials.attempt(plain := replace(fit, shrinkage=0.0)).climate.total < 1
        good |= (roams and finish(replace(plain, bounded=True))) or finish(replace(fit, bounded=True))
    if not good:
        # The paper's scheme is the most heavily damped, so it is the likeliest to stay where the data are.
        any(finish(recipe) for recipe in [Recipe("euler", noise=fit.noise), *others[:2]])

    def merit(recipe: Recipe) -> float:
        """A guarantee is worth a little skill, and the chosen fit has already won its narrow contests."""
        chosen = replace(recipe, bounded=False, calibrated=False) == fit
        return trials.verdicts[recipe].score + MARGIN * (recipe.calibrated - 3 * recipe.bounded - 3 * chosen)

    return sorted((recipe for recipe in trials.verdicts if recipe not in trials.refusals), key=merit)


def _make(trials: Trials, ranking: list[Recipe]) -> tuple[SPOpInfLayer, Recipe, Verdict]:
    """Fit the whole record by the best recipe whose model also holds up in a longer run."""
    made = []
    for outcome in _outcomes(trials, ranking[:3]):
        made.append(outcome)
        if outcome[2].good:
            return outcome
    if not made:
        raise DataError(f"No fit succeeded on these data. {next(iter(trials.refusals.values()))}.")
    return min(made, key=lambda outcome: outcome[2].score)


def _outcomes(trials: Trials, recipes: list[Recipe]) -> Iterator[tuple[SPOpInfLayer, Recipe, Verdict]]:
    def judged(layer: SPOpInfLayer, recipe: Recipe) -> tuple[SPOpInfLayer, Recipe, Verdict]:
        # The model has now seen the held-out data, so its forecasts stand as they were measured without them.
        return layer, recipe, Verdict(forecast, *trials.judge.long_run(layer, length=12 if layer.dim <= CHEAP else 3))

    for recipe in recipes:
        forecast = trials.verdicts[recipe].forecast
        try:
            layer = trials.fit(recipe, trials.record)[0]
        except ValueError:
            continue
        plain = None if recipe.calibrated else judged(layer, recipe)
        if plain is not None and plain[2].climate.imbalance < CLOSE:
            yield plain
        else:
            calibrated = judged(trials.calibrated(layer, trials.record), replace(recipe, calibrated=True))
            yield calibrated if plain is None or calibrated[2].score < plain[2].score else plain

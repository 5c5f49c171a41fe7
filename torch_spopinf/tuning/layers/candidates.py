"""What `autofit` tries, in order. Each candidate says when it is worth its time."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

from torch_spopinf.structure.terms import Terms
from torch_spopinf.tuning.layers.recipes import Recipe, Trials

MARGIN = 0.01  # by how much a more elaborate recipe must win, or one that the residuals call for may lose
SHRINKAGES = (1, 10, 100, 1000)  # each says that the quadratic terms explain one over that of the increments' variance
BOUNDING_STATES = 16  # beyond this, bounding takes so long that it is kept for when nothing else works
ROAMING = 1.0  # an error in the climate from which the model has left the data
COARSE = 0.25  # a step that moves the states this far, in units of their spread, calls for the flow scheme
FLOW_WORK, FINE_FLOW_WORK = 1e10, 5e8  # the most multiplications in one round of it, on a coarse and on a fine record
FLOW_TRANSITIONS = 50_000  # it passes over the record several times a round
FLOW_DAMPING = 0.1  # with less false damping than this, the step is too short for it to differ from the midpoint's
AMPLE = 20  # transitions a term from which a fit may do without shrinkage


class Change(NamedTuple):
    """Settings to try on the best recipe so far. They stay if they improve its promise by more than `margin`."""

    settings: dict[str, Any]
    margin: float = MARGIN
    when: Callable[[Trials, Recipe], bool] = lambda trials, best: True


class Finish(NamedTuple):
    """A recipe to try as it is and calibrated. `when` also gets the finishes that have turned out good so far."""

    recipe: Recipe
    when: Callable[[Trials, Recipe, list[Recipe]], bool]


def changes(dim: int) -> list[Change]:
    """Return the changes that lead from the midpoint fit to the best fit."""
    return [
        Change({"observation_noise": True}, -2 * MARGIN, when=_residuals_alternate),
        *(Change({"shrinkage": float(factor * Terms(dim).products)}) for factor in SHRINKAGES),
        Change({"linear": True, "shrinkage": 0.0}),  # on a cycle the quadratic terms copy each other, and fit noise
        Change({"scheme": "flow"}, -MARGIN, when=flow_is_worthwhile),
        Change({"shrinkage": 0.0}, -MARGIN, when=_shrinkage_may_have_stood_in_for_flow),
        Change({"scheme": "euler"}),
        Change({"noise": "full"}, 0.0, when=_residuals_are_linked),
    ]


def finishes(fit: Recipe, runners_up: list[Recipe]) -> list[Finish]:
    """Return the ways to turn the best fit into a model with the right climate, and the fallbacks."""
    return [
        Finish(fit, when=_none_is_good),
        Finish(replace(fit, shrinkage=0.0, bounded=True), when=_shrinkage_only_reins_in),
        Finish(replace(fit, bounded=True), when=_bound_is_worthwhile),
        Finish(fit.afresh(noise=fit.noise, linear=True), when=_none_is_good),  # calibration can give it any variance
        Finish(
            fit.afresh(scheme="euler", noise=fit.noise), when=_none_is_good
        ),  # the most damped, so the least likely to roam
        *(Finish(recipe, when=_none_is_good) for recipe in runners_up[:2]),
    ]


def _residuals_alternate(trials: Trials, best: Recipe) -> bool:
    return trials.diagnostics.suggests_observation_noise


def _residuals_are_linked(trials: Trials, best: Recipe) -> bool:
    return trials.noise is None and trials.diagnostics.suggests_full_noise


def flow_is_worthwhile(trials: Trials, best: Recipe) -> bool:
    record, checks = trials.record, trials.diagnostics
    work = record.count() * record.dim * (record.dim * Terms(record.dim).width) ** 2
    budget = FLOW_WORK if checks.coarseness > COARSE else FINE_FLOW_WORK
    affordable = work < budget and record.count() <= FLOW_TRANSITIONS
    return affordable and checks.false_damping > FLOW_DAMPING and not best.observation_noise


def _shrinkage_may_have_stood_in_for_flow(trials: Trials, best: Recipe) -> bool:
    return best.scheme == "flow" and trials.record.count() > AMPLE * Terms(trials.record.dim).width


def _none_is_good(trials: Trials, fit: Recipe, good: list[Recipe]) -> bool:
    return not good


def _shrinkage_only_reins_in(trials: Trials, fit: Recipe, good: list[Recipe]) -> bool:
    """Shrinkage that was chosen to hold a roaming model is not needed once a bound does that."""
    if good or trials.certified(fit):
        return False
    return not trials.attempt(replace(fit, shrinkage=0.0)).climate.total < ROAMING


def _bound_is_worthwhile(trials: Trials, fit: Recipe, good: list[Recipe]) -> bool:
    if any(recipe.bounded for recipe in good) or trials.certified(fit):
        return False
    return not good or trials.record.dim <= BOUNDING_STATES

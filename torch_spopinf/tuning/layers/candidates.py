"""What `autofit` tries, in order. Each candidate says when it is worth its time."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

from torch_spopinf.structure.terms import Terms
from torch_spopinf.tuning.layers.judge import Verdict
from torch_spopinf.tuning.layers.recipes import Recipe, Trials

MARGIN = 0.01  # by how much a more elaborate recipe must win, or one that the residuals call for may lose
SHRINKAGES = (1, 10, 100, 1000)  # each says that the quadratic terms explain one over that of the increments' variance
BOUNDING_STATES = 16  # beyond this, bounding takes so long that it is kept for when nothing else works
CERTIFICATE = 3 * MARGIN  # what one is worth
HELD = 0.25  # an error in the climate below which shrinkage has done more than rein a model in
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
    """A recipe to make and calibrate. `when` also gets the verdicts of the finishes so far, none of them good."""

    recipe: Recipe
    when: Callable[[Trials, Recipe, list[Verdict]], bool]


def changes(dim: int) -> list[Change]:
    """Return the changes that lead from the midpoint fit to the best fit."""
    return [
        Change({"observation_noise": True}, -2 * MARGIN, when=_residuals_alternate),
        *(_more_shrinkage(float(factor * Terms(dim).products)) for factor in SHRINKAGES),
        Change({"linear": True, "shrinkage": 0.0}, when=_quadratic_terms_are_noise),
        Change({"scheme": "flow"}, -MARGIN, when=flow_is_worthwhile),
        Change({"shrinkage": 0.0}, -MARGIN, when=_shrinkage_may_have_stood_in_for_flow),
        Change({"scheme": "euler"}),
        Change({"noise": "full"}, 0.0, when=_residuals_are_linked),
    ]


def finishes(fit: Recipe, runners_up: list[Recipe]) -> list[Finish]:
    """Return the ways to turn the best fit into a model with the right climate, and the fallbacks."""
    bounded, only_bounded = replace(fit, bounded=True), replace(fit, shrinkage=0.0, bounded=True)
    return [
        Finish(only_bounded, when=_bound_is_cheap_and_shrinkage_only_reins_in),
        Finish(bounded, when=_bound_is_cheap_and_harmless),
        Finish(fit, when=lambda trials, fit, made: True),
        Finish(only_bounded, when=_shrinkage_only_reins_in),
        Finish(bounded, when=_bound_is_needed),
        *(Finish(recipe, when=_none_is_balanced) for recipe in runners_up[:2]),
        Finish(fit.afresh(scheme="euler", noise=fit.noise), when=_none_is_balanced),  # the least likely to roam
        Finish(fit.afresh(noise=fit.noise, linear=True), when=_none_is_balanced),  # calibration gives it any variance
    ]


def _more_shrinkage(shrinkage: float) -> Change:
    """A model with signals starts with the shrinkage that its forecasts call for, which may only be added to."""
    return Change({"shrinkage": shrinkage}, when=lambda trials, best: best.shrinkage < shrinkage)


def _residuals_alternate(trials: Trials, best: Recipe) -> bool:
    return trials.diagnostics.suggests_observation_noise


def _residuals_are_linked(trials: Trials, best: Recipe) -> bool:
    return trials.noise is None and trials.diagnostics.suggests_full_noise


def flow_is_worthwhile(trials: Trials, best: Recipe) -> bool:
    record, checks = trials.record, trials.diagnostics
    work = record.count() * record.dim * (record.dim * _width(trials, best)) ** 2
    budget = FLOW_WORK if checks.coarseness > COARSE else FINE_FLOW_WORK
    affordable = work < budget and record.count() <= FLOW_TRANSITIONS
    return affordable and checks.false_damping > FLOW_DAMPING and not best.observation_noise


def _shrinkage_may_have_stood_in_for_flow(trials: Trials, best: Recipe) -> bool:
    return best.scheme == "flow" and trials.record.count() > AMPLE * _width(trials, best)


def _width(trials: Trials, recipe: Recipe) -> int:
    return Terms(trials.record.dim, True, trials.signals_of(recipe)).width


def _quadratic_terms_are_noise(trials: Trials, best: Recipe) -> bool:
    """On a cycle they copy each other, so that without shrinkage their fit is too stiff to run."""
    return replace(best, shrinkage=0.0) in trials.refusals


def _none_is_balanced(trials: Trials, fit: Recipe, made: list[Verdict]) -> bool:
    return not any(verdict.balanced for verdict in made)


def _bound_is_needed(trials: Trials, fit: Recipe, made: list[Verdict]) -> bool:
    return _none_is_balanced(trials, fit, made) and not trials.certified(fit)


def _shrinkage_only_reins_in(trials: Trials, fit: Recipe, made: list[Verdict]) -> bool:
    """Shrinkage that was chosen to hold a roaming model is not needed once a bound does that."""
    if not _none_is_balanced(trials, fit, made) or trials.attempt(fit).climate.total < HELD:
        return False
    return not trials.attempt(replace(fit, shrinkage=0.0)).climate.total < ROAMING


def _bound_is_cheap(trials: Trials, fit: Recipe) -> bool:
    """Each signal that multiplies the states adds corners, at every one of which the bound has to hold."""
    signals = trials.signals_of(fit)
    return trials.record.dim * (1 + signals.count - signals.modulators.start) <= BOUNDING_STATES


def _bound_is_cheap_and_shrinkage_only_reins_in(trials: Trials, fit: Recipe, made: list[Verdict]) -> bool:
    return _bound_is_cheap(trials, fit) and _shrinkage_only_reins_in(trials, fit, made)


def _bound_is_cheap_and_harmless(trials: Trials, fit: Recipe, made: list[Verdict]) -> bool:
    if not _bound_is_cheap(trials, fit) or trials.certified(fit):
        return False
    return trials.attempt(replace(fit, bounded=True)).promise < trials.attempt(fit).promise + CERTIFICATE

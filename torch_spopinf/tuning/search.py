"""The one search: go down the table by validation score, and then give the winner the record's climate."""

from contextlib import suppress
from dataclasses import replace
from functools import partial

from torch_spopinf.analysis.judge import Score
from torch_spopinf.errors import DataError
from torch_spopinf.tuning.candidates import Candidate, starts, table_for
from torch_spopinf.tuning.finishing import (
    Finalist,
    best_finalist,
    better,
    calibrated,
    honest_noise,
    rejudged,
    simplest_of_the_best,
)
from torch_spopinf.tuning.fitter import REFUSALS
from torch_spopinf.tuning.trials import Trials

MOST_NOISE = 2.0  # the factor on a memory's noise beyond which calibration would have to undo it with damping


def best_model(trials: Trials) -> Finalist:
    """Return the model that best combines forecasts and the long run."""
    first, *_ = families = starts(trials.task)
    promising = families
    if trials.task.spectral:  # its forecasts are costly, and no setting makes up for a missing term
        promising = [simplest_of_the_best(families, trials.attempt)]
    winners = [_improved(trials, start) if start in promising else start for start in families]
    winners += [_without_integral(trials, winner) for winner in winners if winner.base.scheme == "integral"]
    # Simplest first. A memory has to beat the VAR; for a layer, the linear start is only the fit that never fails.
    candidates = list(
        dict.fromkeys([first, *winners] if trials.task.memory or trials.task.spectral else [*winners, first])
    )
    best = best_finalist(candidates, trials.attempt, partial(_finished, trials))
    if best is None:
        cause = next(iter(trials.refusals.values()), "Each was refused on the whole record")
        raise DataError(f"No fit succeeded on these data. {cause}. Add data, or use fewer states.")
    return best


def _improved(trials: Trials, best: Candidate) -> Candidate:
    for row in table_for(trials.task):
        values = list(row(trials.task, best))
        chosen = simplest_of_the_best(values if best in values else [best, *values], trials.attempt)
        best = best if chosen in trials.refusals else chosen
    # A layer's noise sets the variance of its long run, so it is left alone where that is to be kept.
    if best in trials.refusals or (trials.task.stationary and not trials.task.memory):
        return best

    def score_with_noise(factor: float) -> Score:
        score = trials.attempt(replace(best, noise_scale=factor)).score
        assert score is not None
        return score

    if trials.task.stationary:
        return replace(best, noise_scale=honest_noise(score_with_noise, MOST_NOISE))
    return replace(best, noise_scale=honest_noise(score_with_noise))


def _without_integral(trials: Trials, winner: Candidate) -> Candidate:
    """Return the best midpoint fit of a winner's family. It has more noise, so its long run is easier to calibrate."""
    # The settings after the scheme were chosen for the integral fit alone, and may suit the midpoint fit even better.
    trials.attempt(winner.with_base(scheme="midpoint"))
    family = [
        each
        for each in trials.verdicts
        if (each.base.quadratic, each.base.features) == (winner.base.quadratic, winner.base.features)
    ]
    midpoint = [each for each in family if each.base.scheme == "midpoint"]
    return simplest_of_the_best(midpoint or [winner], trials.attempt)


def _finished(trials: Trials, candidate: Candidate) -> Finalist | None:
    """Return a candidate's model of the whole record: calibrated as it needs, and tamed if that is not enough."""
    best = None
    if candidate in trials.refusals:
        return best
    with suppress(*REFUSALS):  # such as a constraint that rules out a bound
        model = trials.fitter(candidate).fit(candidate)
        plain = Finalist(model, candidate, trials.judge(model, trials.attempt(candidate).score))
        best = calibrated(trials, plain, trials.score_on_all)
        unfaithful = best.verdict.climate is not None and not best.verdict.climate.faithful
        if unfaithful and candidate.base.nonlinear and not (trials.task.spectral or model.boundedness().bounded):
            # Only a dense quadratic can be held to a bound. Others mostly escape by terms that the data do not support.
            remedy = "sparse" if candidate.base.features or model.lattice else "bounded"
            tamed = trials.fitter(candidate).fit(candidate.with_base(**{remedy: True}))
            remedied = rejudged(trials, plain, tamed, remedy, trials.score_on_all)
            best = better(best, calibrated(trials, remedied, trials.score_on_all))
    return best

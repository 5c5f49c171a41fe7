"""Giving the best of some models the record's climate, for the search and for the end of training alike."""

import math
from collections.abc import Callable
from operator import attrgetter
from typing import Any, NamedTuple, TypeVar

from torch_spopinf._devices import HOST
from torch_spopinf.analysis.climate import CLOSE
from torch_spopinf.analysis.judge import TIE, Examiner, Score, Verdict
from torch_spopinf.integration.brownian import as_generator
from torch_spopinf.nn.calls.builtin import copied
from torch_spopinf.nn.models.model import Model
from torch_spopinf.nn.models.work import drift_work
from torch_spopinf.tuning.controller import Controller

ROUNDS, RECORDS = 800, 100  # a brisker calibration than the default still has the variance to a percent or two
HONEST = 0.05  # a spread within this share of the error is left as it is
RESCALINGS = 2  # the spread grows more slowly than the noise, so one rescaling falls short
MOST_RESCALING = 3.0  # in each

Choice = TypeVar("Choice")
Scorer = Callable[[Model], Score]


class Finalist(NamedTuple):
    """A model of the whole record, the candidate that it came from, and what was done to it since, in words.

    Attributes:
        cost: What the remedies for its long run have added to the log of its energy score, if it had any.
    """

    model: Model
    candidate: Any
    verdict: Verdict
    remedies: tuple[str, ...] = ()
    cost: float | None = None


def simplest_of_the_best(choices: list[Choice], verdict: Callable[[Choice], Verdict], margin: float = TIE) -> Choice:
    """The one-standard-error rule: return the first choice that the best one does not beat.

    Forecasts hardly notice the shape of the noise, so among such ties a noise that is clearly right comes first.
    """
    best = min(map(verdict, choices), key=attrgetter("loss"))
    tied = [choice for choice in choices if not best.beats(verdict(choice), margin)]
    return max(tied, key=lambda choice: verdict(choice).noise_gain)  # the first of equals


def best_finalist(
    choices: list[Choice],
    attempt: Callable[[Choice], Verdict],
    finish: Callable[[Choice], Finalist | None],
    margin: float = TIE,
) -> Finalist | None:
    """Return the simplest of the best, once each has been finished. `attempt` judges one by its forecasts alone.

    Its long run can only add to a choice's loss, so one that would lose without any is never finished.
    """
    finalists: dict[Choice, Finalist] = {}

    def winner(verdicts: dict[Choice, Verdict]) -> Choice:
        verdicts = {each: finalist.verdict for each, finalist in finalists.items()} | verdicts
        return simplest_of_the_best([each for each in choices if each in verdicts], verdicts.__getitem__, margin)

    for choice in dict.fromkeys([simplest_of_the_best(choices, attempt, margin), *choices]):
        if winner({choice: attempt(choice)}) == choice and (finalist := finish(choice)) is not None:
            finalists[choice] = finalist
    return finalists[winner({})] if finalists else None


def honest_noise(score_with_noise: Callable[[float], Score], most: float = MOST_RESCALING**RESCALINGS) -> float:
    """Return the factor on a model's noise that makes the spread of its forecasts equal their error.

    The noise is fitted to the errors of one step, but what a model leaves out has memory, so the errors of its
    forecasts grow faster than white noise does. The energy score hardly notices a spread that is a tenth too small,
    but users do. So more noise is taken unless it scores worse, and less noise only if it scores better.
    The factor is within `most` of 1.
    """
    factor = 1.0
    before = after = score_with_noise(factor)
    for _ in range(RESCALINGS):
        if not after.spread > 0 or abs(math.log(after.spread)) <= HONEST:
            break
        factor *= min(max(1 / after.spread, 1 / MOST_RESCALING), MOST_RESCALING)
        factor = round(min(max(factor, 1 / most), most), 2)
        after = score_with_noise(factor)
    scores = {1.0: before, factor: after}
    return simplest_of_the_best(sorted(scores, reverse=True), lambda each: Verdict(scores[each]))


def calibrated(examiner: Examiner, plain: Finalist, score: Scorer) -> Finalist:
    """Return the best of a model and its calibrations. The second costs more skill, so it has to be needed."""

    def tried(origin: Finalist, uniform: bool, words: str) -> Finalist:
        controller = Controller(model := copied(origin.model), examiner.climate)
        if not (uniform and controller.knobs.solve(examiner.climate.variance)):
            generator = as_generator(examiner.seed, HOST)
            controller.steer(controller.affordable(ROUNDS), controller.members_for(RECORDS, ROUNDS), generator, uniform)
        return rejudged(examiner, origin, model, f"calibrated in its {words}", score)

    best = plain
    if drift_work(plain.model, 1) and plain.verdict.climate is not None and plain.verdict.climate.faithful:
        return best  # the short run that such a model can afford would not show a smaller error reliably
    if (climate := best.verdict.climate) is not None and climate.worst > CLOSE:
        best = better(best, tried(plain, True, "mean and total variance"))
    if (climate := best.verdict.climate) is not None and (not climate.faithful or climate.misplaced / 2 > CLOSE):
        origin = plain if math.isfinite(plain.verdict.loss) else best  # the controller cannot catch what diverges
        best = better(best, tried(origin, False, "covariance"))
    return best


def rejudged(examiner: Examiner, origin: Finalist, model: Model, remedy: str, score: Scorer) -> Finalist:
    """Both models have seen the stretches that `score` forecasts, so only the change in those forecasts counts."""
    assert origin.verdict.score is not None
    moved = origin.verdict.score.moved_as(score(origin.model), score(model))
    verdict = examiner.judge(model, moved)._replace(noise_gain=origin.verdict.noise_gain)
    cost = (origin.cost or 0.0) + moved.value - origin.verdict.score.value
    return Finalist(model, origin.candidate, verdict, (*origin.remedies, remedy), cost)


def describe_cost(cost: float) -> str:
    """Return a sentence on what the remedies for the long run have added to the log of a model's energy score."""
    return f"Calibration, with any other remedy, changed its energy score by {math.expm1(cost):+.1%}."


def better(incumbent: Finalist, challenger: Finalist) -> Finalist:
    return challenger if challenger.verdict.beats(incumbent.verdict) else incumbent

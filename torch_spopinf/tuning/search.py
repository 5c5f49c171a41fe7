"""The one search: go down the table by validation score, and then give the winner the record's climate."""

import math
from collections.abc import Callable
from contextlib import suppress
from operator import attrgetter
from typing import NamedTuple, TypeVar

from torch_spopinf.analysis.climate import CLOSE
from torch_spopinf.analysis.judge import Score, Verdict
from torch_spopinf.errors import DataError
from torch_spopinf.integration.brownian import as_generator
from torch_spopinf.nn.calls.builtin import copied
from torch_spopinf.nn.models.model import Model
from torch_spopinf.tuning.candidates import LAYER_TABLE, MEMORY_TABLE, Candidate, starts
from torch_spopinf.tuning.controller import Controller
from torch_spopinf.tuning.fitter import REFUSALS
from torch_spopinf.tuning.trials import Trials

ROUNDS, RECORDS = 800, 100  # a brisker calibration than the default still has the variance to a percent or two

Choice = TypeVar("Choice")
Scorer = Callable[[Model], Score]


class Finalist(NamedTuple):
    """A model of the whole record, with what was done to it for its climate, in words."""

    model: Model
    candidate: Candidate
    verdict: Verdict
    remedies: tuple[str, ...] = ()


def best_model(trials: Trials) -> Finalist:
    """Return the model that best combines forecasts and the long run."""
    first, *_ = families = starts(trials.task)
    winners = [_improved(trials, start) for start in families]
    # Simplest first. A memory has to beat the VAR; for a layer, the linear start is only the fit that never fails.
    candidates = list(dict.fromkeys([first, *winners] if trials.task.memory else [*winners, first]))
    finalists: dict[Candidate, Finalist] = {}
    for candidate in dict.fromkeys([_simplest_of_the_best(candidates, trials.attempt), *candidates]):
        # Its long run can only add to a candidate's loss, so one that would lose without any need not be run.
        verdicts = {each: finalist.verdict for each, finalist in finalists.items()} | {
            candidate: trials.attempt(candidate)
        }
        could_win = (
            _simplest_of_the_best([each for each in candidates if each in verdicts], verdicts.__getitem__) == candidate
        )
        if could_win and candidate not in trials.refusals:
            with suppress(*REFUSALS):
                finalists[candidate] = finished(trials, candidate)
    if not finalists:
        cause = next(iter(trials.refusals.values()), "Each was refused on the whole record")
        raise DataError(f"No fit succeeded on these data. {cause}. Add data, or use fewer states.")
    return _simplest_of_the_best([finalists[each] for each in candidates if each in finalists], attrgetter("verdict"))


def finished(trials: Trials, candidate: Candidate) -> Finalist:
    """Return a candidate's model of the whole record: calibrated as it needs, and bounded if that is not enough."""
    model = trials.fitter(candidate).fit(candidate)
    plain = Finalist(model, candidate, trials.judge(model, trials.attempt(candidate).score))
    best = calibrated(trials, plain, trials.score)
    climate = best.verdict.climate
    if climate is not None and not climate.faithful and candidate.base.quadratic and not model.boundedness().bounded:
        with suppress(*REFUSALS):  # such as a constraint that rules out a bound
            bounded = trials.fitter(candidate).fit(candidate.with_base(bounded=True))
            refitted = _rejudged(trials, plain, bounded, "bounded", trials.score)
            best = _better(best, calibrated(trials, refitted, trials.score))
    return best


def calibrated(trials: Trials, plain: Finalist, score: Scorer) -> Finalist:
    """Return the best of a model and its calibrations. The second costs more skill, so it has to be needed."""

    def tried(origin: Finalist, uniform: bool, words: str) -> Finalist:
        controller = Controller(model := copied(origin.model), trials.climate)
        if not (uniform and controller.knobs.solve(trials.climate.variance)):
            generator = as_generator(trials.seed, trials.record.device)
            controller.steer(ROUNDS, controller.members_for(RECORDS, ROUNDS), generator, uniform)
        return _rejudged(trials, origin, model, f"calibrated in its {words}", score)

    best = plain
    if (climate := best.verdict.climate) is not None and climate.worst > CLOSE:
        best = _better(best, tried(plain, True, "mean and total variance"))
    if (climate := best.verdict.climate) is not None and (not climate.faithful or climate.misplaced / 2 > CLOSE):
        origin = plain if math.isfinite(plain.verdict.loss) else best  # the controller cannot catch what diverges
        best = _better(best, tried(origin, False, "covariance"))
    return best


def _improved(trials: Trials, best: Candidate) -> Candidate:
    for row in MEMORY_TABLE if trials.task.memory else LAYER_TABLE:
        score = trials.attempt(best).score
        assert score is not None
        values = list(row(trials.task, best, score.spread))
        chosen = _simplest_of_the_best(values if best in values else [best, *values], trials.attempt)
        best = best if chosen in trials.refusals else chosen
    return best


def _simplest_of_the_best(choices: list[Choice], verdict: Callable[[Choice], Verdict]) -> Choice:
    """The one-standard-error rule: return the first choice that the best one does not beat."""
    best = min(map(verdict, choices), key=attrgetter("loss"))
    return next(choice for choice in choices if not best.beats(verdict(choice)))


def _rejudged(trials: Trials, origin: Finalist, model: Model, remedy: str, score: Scorer) -> Finalist:
    """Both models have seen the held-out stretches, so only the change in their forecasts of those counts."""
    assert origin.verdict.score is not None
    moved = origin.verdict.score.moved_as(score(origin.model), score(model))
    return Finalist(model, origin.candidate, trials.judge(model, moved), (*origin.remedies, remedy))


def _better(incumbent: Finalist, challenger: Finalist) -> Finalist:
    return challenger if challenger.verdict.beats(incumbent.verdict) else incumbent

"""The search for a model with memory: rank plans by their forecasts, then make the best that keeps the climate."""

from collections.abc import Iterator
from contextlib import suppress

from torch_spopinf.errors import DataError
from torch_spopinf.tuning.layers.judge import GOOD_BALANCE
from torch_spopinf.tuning.layers.recipes import REFUSALS
from torch_spopinf.tuning.memory.candidates import VARIATIONS, starts, with_honest_spread
from torch_spopinf.tuning.memory.plans import MemoryTrials, Plan
from torch_spopinf.tuning.memory.remedies import REMEDIES, Made

MARGIN = 0.002  # in the log of the energy score: by how much a variation must win
HONESTY, SPARE = 0.01, 0.1  # by how much an honest spread may lose, or what share of a larger lead over the VAR
LUCK = 1.0  # standard errors by which the best of many plans may beat the VAR by chance
LEAST_LEAD = 0.005  # and the lead that is too small to leave the VAR for, however sure it is
SETTLED = 0.03  # the merit that a finished model may lack, against the promise of one that is not yet made
MOST_REMEDIES = 6  # each takes as long as many plans; after these, only the VAR is still finished


def best_model(trials: MemoryTrials) -> Made:
    """Return the model that best combines forecasts and the long run."""
    for plan in starts(trials):
        trials.attempt(plan)
        _improve(trials, plan)
    if trials.autoregression(settled=False) not in trials.scores:
        cause = next(iter(trials.refusals.values()))
        raise DataError(f"No memory could be fitted to these data. {cause}. Add data, or use fewer states.")
    return min(_finalists(trials), key=lambda made: made.merit)


def _finalists(trials: MemoryTrials) -> list[Made]:
    """Finish the plans in the order of their promise, until none that is left could win or time is up."""
    rival, finalists = trials.autoregression(settled=False), list[Made]()
    for plan in sorted(trials.scores, key=lambda plan: _promise(trials, plan)):
        beaten = any(made.merit <= _promise(trials, plan) + SETTLED for made in finalists)
        spent = sum(bool(made.remedies) for made in finalists) >= MOST_REMEDIES
        if not beaten and (plan == rival or not spent):
            finalists += _finishes(trials, plan)
    return finalists


def _improve(trials: MemoryTrials, best: Plan) -> None:
    for variations in VARIATIONS:
        challenger = min(variations(trials, best), key=trials.attempt, default=best)
        if trials.attempt(challenger) < trials.attempt(best) - MARGIN:
            best = challenger


def _rescaled(trials: MemoryTrials, plan: Plan) -> Plan:
    """The score hardly notices a spread that is a tenth off, but users do, so a tie goes to the honest one."""
    honest = with_honest_spread(trials, plan)
    allowed = max(HONESTY, -SPARE * _promise(trials, plan))
    return honest if trials.attempt(honest) < trials.attempt(plan) + allowed else plan


def _is_starved(made: Made) -> bool:
    """Between bursts less noise forecasts better, but the weaker damping that restores the variance undoes that."""
    return made.plan.noise_scale < 1 and made.climate.variance_ratio < 1 - GOOD_BALANCE and not made.drifts


def _promise(trials: MemoryTrials, plan: Plan) -> float:
    """Return the merit that a plan has if its climate is right."""
    ours, rival = trials.scores[plan], trials.scores[trials.autoregression(settled=False)]
    return 0.0 if ours is rival else ours.score - rival.score + max(LUCK * ours.doubt(rival), LEAST_LEAD)


def _finishes(trials: MemoryTrials, plan: Plan) -> Iterator[Made]:
    """Yield the plan's model of the whole record, and then each remedy that the last one's long run calls for."""
    with suppress(*REFUSALS):
        made = made_from(trials, _rescaled(trials, plan))
        yield (made := made_from(trials, plan) if _is_starved(made) else made)
        for is_called_for, remedy in () if made.drifts else REMEDIES:
            with suppress(*REFUSALS):  # such as a constraint that rules out a bound
                if is_called_for(made):
                    yield (made := _judged(trials, remedy(trials, made), made))


def made_from(trials: MemoryTrials, plan: Plan) -> Made:
    """Return the model of the whole record for a plan that has been attempted."""
    lead = trials.scores[plan].score - trials.scores[trials.autoregression(settled=False)].score
    model = trials.sources[plan.settled].make(plan)
    climate = trials.layers.judge.runs.final(model).errors
    return Made(model, plan, (), lead, _promise(trials, plan) - lead, climate, trials.layers.drifts)


def _judged(trials: MemoryTrials, remedied: Made, origin: Made) -> Made:
    """Both models have seen the held-out stretches, so only the change in their forecasts of those counts."""
    before, after = (trials.forecasts([made.model] * len(trials.folds)).score for made in (origin, remedied))
    climate = trials.layers.judge.runs.final(remedied.model).errors
    return remedied._replace(forecast=origin.forecast + after - before, climate=climate)

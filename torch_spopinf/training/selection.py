"""The end of default training: each stage's model gets an honest noise and the record's climate, and one is kept."""

from contextlib import suppress
from functools import cache

import torch

from torch_spopinf.analysis.judge import WORTHWHILE, Score, Verdict
from torch_spopinf.nn.calls.builtin import copied
from torch_spopinf.nn.models.model import Model
from torch_spopinf.training.closed_form import is_frozen
from torch_spopinf.training.comparison import Referee, Standing
from torch_spopinf.training.learned_noise import likelihood_gain, with_noise_of
from torch_spopinf.training.losses import observation_sigma
from torch_spopinf.tuning.finishing import Finalist, best_finalist, calibrated, honest_noise, simplest_of_the_best
from torch_spopinf.tuning.fitter import REFUSALS

TOLERATED = 0.1  # an error of the climate that still leaves a model faithful on another stretch of the record


@torch.no_grad()
def select(referee: Referee, models: list[Model], start: Standing) -> Finalist:
    """Return the first of the models that no other clearly beats. Its `candidate` is its place among them.

    The first is the start. However much better another forecasts, it may not give up the climate that the start has.
    """
    referee.limit = max(start.climate.worst, TOLERATED)
    untouched = Finalist(models[0], 0, Verdict(start.score, start.climate if referee.climate.stationary else None))

    @cache
    def attempt(place: int | None) -> Finalist:
        if place is None:
            return untouched
        plain = Finalist(models[place], place, Verdict(referee.score(models[place])))
        if plain.verdict.score is None:
            return plain
        return _with_proven_noise(referee, _with_honest_spread(referee, plain), models[place], models[0])

    def finish(place: int | None) -> Finalist:
        plain = attempt(place)
        if place is None or plain.verdict.score is None:
            return plain
        verdict = referee.judge(plain.model, plain.verdict.score)
        plain = plain._replace(verdict=verdict._replace(noise_gain=plain.verdict.noise_gain))
        with suppress(*REFUSALS):  # such as a pruned layer, or a kind of model without knobs
            return plain if is_frozen(plain.model) else calibrated(referee, plain, referee.score_on_all)
        return plain

    places = list(range(len(models)))
    if referee.is_hurried:
        # Each remedy takes many forecasts, so only a model that is already ahead of the start gets any.
        ahead = simplest_of_the_best(places, cache(lambda place: Verdict(referee.score(models[place]))), WORTHWHILE)
        places = [ahead] if ahead else []
    best = best_finalist([*places, None], lambda place: attempt(place).verdict, finish, WORTHWHILE)
    return best or untouched


def _with_proven_noise(referee: Referee, plain: Finalist, trained: Model, start: Model) -> Finalist:
    """Note the gain of a learned noise that is clearly right. Undo one that helps neither likelihood nor forecasts."""
    gain = likelihood_gain(plain.model, referee.held_out)
    if gain > 0:
        return plain._replace(verdict=plain.verdict._replace(noise_gain=gain))
    undone = with_noise_of(start, trained)
    if undone is None:
        return plain
    verdict = Verdict(referee.score(undone))
    simpler = _with_honest_spread(referee, Finalist(undone, plain.candidate, verdict, ("without the learned noise",)))
    return plain if plain.verdict.beats(simpler.verdict, WORTHWHILE) else simpler


def _with_honest_spread(referee: Referee, plain: Finalist) -> Finalist:
    """Scale the noise of a model without a past until the spread of its forecasts is their error."""
    is_settled = is_frozen(plain.model) or observation_sigma(plain.model) is not None or plain.model.history_length > 1
    if plain.verdict.score is None or is_settled:
        return plain

    def rescaled(factor: float) -> Model | None:
        model = copied(plain.model)
        return model if factor == 1 or model.scale_noise(factor) else None

    @cache
    def score_with_noise(factor: float) -> Score:
        return referee.score_on_all(rescaled(factor) or plain.model)

    factor = honest_noise(score_with_noise)
    model = rescaled(factor)
    if factor == 1 or model is None:
        return plain
    score = plain.verdict.score.moved_as(score_with_noise(1.0), score_with_noise(factor))
    remedies = (*plain.remedies, f"noise times {factor:.2g}")
    return Finalist(model, plain.candidate, plain.verdict._replace(score=score), remedies)

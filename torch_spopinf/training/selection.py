"""The end of default training: each stage's model gets an honest spread and the record's climate, and one is kept."""

import math
from contextlib import suppress
from functools import cache

import torch

from torch_spopinf.analysis.judge import WORTHWHILE, Verdict
from torch_spopinf.nn.calls.builtin import copied
from torch_spopinf.nn.models.model import Model
from torch_spopinf.training.closed_form import is_frozen
from torch_spopinf.training.comparison import Referee, Standing
from torch_spopinf.training.losses import observation_sigma
from torch_spopinf.tuning.finishing import Finalist, best_finalist, calibrated
from torch_spopinf.tuning.fitter import REFUSALS

TOLERATED = 0.1  # an error of the climate that still leaves a model faithful on another stretch of the record
HONEST = 0.1  # a spread within this share of the error is left as it is
RESCALINGS = 2  # the spread grows more slowly than the noise, so one rescaling falls short
MOST_RESCALING = 3.0  # in each


@torch.no_grad()
def select(referee: Referee, models: list[Model], start: Standing) -> Finalist:
    """Return the first of the models that no other clearly beats. Its `candidate` is its place among them.

    The first is the start. However much better another forecasts, it may not give up the climate that the start has.
    """
    referee.limit = max(start.climate.worst, TOLERATED)
    untouched = Finalist(models[0], 0, Verdict(start.score, start.climate if referee.climate.is_shown else None))

    @cache
    def attempt(place: int | None) -> Finalist:
        if place is None:
            return untouched
        plain = Finalist(models[place], place, Verdict(referee.score(models[place])))
        return plain if is_frozen(plain.model) else _with_honest_spread(referee, plain)

    def finish(place: int | None) -> Finalist:
        if place is None:
            return untouched
        plain = attempt(place)
        plain = plain._replace(verdict=referee.judge(plain.model, plain.verdict.score))
        with suppress(*REFUSALS):  # such as a pruned layer, or a kind of model without knobs
            return plain if is_frozen(plain.model) else calibrated(referee, plain, referee.score_on_all)
        return plain

    best = best_finalist([*range(len(models)), None], lambda place: attempt(place).verdict, finish, WORTHWHILE)
    return best or untouched


def _with_honest_spread(referee: Referee, plain: Finalist) -> Finalist:
    """Scale the noise until the spread of forecasts is their error, unless that makes them worse.

    What a model leaves out has memory, so its errors grow faster than white noise that was fitted to one step. A model
    with a past has no such lack.
    """
    if plain.verdict.score is None or observation_sigma(plain.model) is not None or plain.model.history_length > 1:
        return plain
    model, factor = copied(plain.model), 1.0
    before = after = referee.score_on_all(model)
    for _ in range(RESCALINGS):
        step = min(max(1 / after.spread, 1 / MOST_RESCALING), MOST_RESCALING) if after.spread > 0 else 1.0
        if abs(math.log(step)) > HONEST and model.scale_noise(step):
            factor, after = factor * step, referee.score_on_all(model)
    if factor == 1 or Verdict(before).beats(Verdict(after)):
        return plain
    verdict = Verdict(plain.verdict.score.moved_as(before, after))
    return Finalist(model, plain.candidate, verdict, (f"noise times {factor:.2g}",))

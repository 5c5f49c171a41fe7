"""A finished model with memory, and what can be done about its long run."""

import copy
import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

from torch_spopinf.analysis.climate import ClimateErrors
from torch_spopinf.integration.brownian import as_generator
from torch_spopinf.nn.memory import MemoryModel, linear_step
from torch_spopinf.tuning.calibration import steer_to
from torch_spopinf.tuning.layers.judge import GOOD_BALANCE
from torch_spopinf.tuning.memory.damping import damp_to
from torch_spopinf.tuning.memory.plans import MemoryTrials, Plan

CLOSE = 0.03  # an error in the energy or the variance that is not worth calibrating away
MISSHAPEN = 0.2  # an error in the whole climate that is worth some skill to mend
ROAMING = 1.0  # one from which the model has left the data
BALANCE_WEIGHT, SHAPE_WEIGHT = 10.0, 1.0  # what the squares of those two errors cost, beside the log of a score
WORST_CLIMATE = 2.0  # the most that they cost: no climate is worth forecasts that are far behind the VAR's
TOLERATED, BEHIND_WEIGHT = 0.01, 9.0  # falling further than this behind the VAR costs so many times more


class Made(NamedTuple):
    """A model of the whole record.

    Attributes:
        remedies: What was done to it for its climate, in words.
        forecast: The log of its energy score over the VAR's, on held-out stretches.
        luck: How much of its lead may be chance.
        drifts: Whether the record does, so that it has no climate to keep.
    """

    model: MemoryModel
    plan: Plan
    remedies: tuple[str, ...]
    forecast: float
    luck: float
    climate: ClimateErrors
    drifts: bool = False

    @property
    def merit(self) -> float:
        """Forecasts and the long run in one number. Lower is better."""
        cost = BALANCE_WEIGHT * self.climate.imbalance**2 + SHAPE_WEIGHT * self.climate.total**2
        cost = 0.0 if self.drifts else cost
        behind = BEHIND_WEIGHT * max(self.forecast - TOLERATED, 0)
        return self.forecast + self.luck + behind + (cost if cost < WORST_CLIMATE else WORST_CLIMATE)


def _base_lets_it_roam(made: Made) -> bool:
    return _roams(made) and not made.plan.base.linear and not made.model.boundedness().bounded


def _bound_the_base(trials: MemoryTrials, made: Made) -> Made:
    plan = replace(made.plan, base=replace(made.plan.base, bounded=True))
    return made._replace(model=trials.sources[plan.settled].make(plan), remedies=(*made.remedies, "bounded"))


def _is_off_balance(made: Made) -> bool:
    """A damping holds any linear model, but it cannot catch a quadratic one that runs away."""
    return made.climate.imbalance > CLOSE and (made.plan.base.linear or math.isfinite(made.climate.total))


def _is_still_off(made: Made) -> bool:
    return not _roams(made) and (made.climate.imbalance > GOOD_BALANCE or made.climate.total > MISSHAPEN)


def _calibrate(trials: MemoryTrials, made: Made, uniform: bool) -> Made:
    layers, model = trials.layers, copy.deepcopy(made.model)
    if uniform and linear_step(model) is not None:
        damp_to(model, layers.climate)
    else:
        steer_to(model, layers.climate, as_generator(layers.seed, layers.record.device), uniform)
    done = "calibrated in its mean and total variance" if uniform else "calibrated in its covariance"
    return made._replace(model=model, remedies=(*made.remedies, done))


def _roams(made: Made) -> bool:
    return not made.climate.total < ROAMING


Remedy = tuple[Callable[[Made], bool], Callable[[MemoryTrials, Made], Made]]  # when it is called for, and what it does

# In order, from the one that costs the forecasts least.
CALIBRATIONS: list[Remedy] = [
    (_is_off_balance, partial(_calibrate, uniform=True)),
    (_is_still_off, partial(_calibrate, uniform=False)),
]
REMEDIES: list[Remedy] = [(_base_lets_it_roam, _bound_the_base), *CALIBRATIONS]

"""Trying a network on the chosen memory. It stays only if it forecasts better and the climate holds."""

import copy
import math
from collections.abc import Iterator
from itertools import product
from typing import NamedTuple

import torch
from torch import Tensor, nn

from torch_spopinf.analysis.climate import Climate
from torch_spopinf.analysis.hindcasts import Hindcasts
from torch_spopinf.errors import DataError
from torch_spopinf.estimation.memory.regression import WIDEST
from torch_spopinf.nn.memory_networks import MemoryMLP, MemoryRing
from torch_spopinf.structure.features import RESIDUALS
from torch_spopinf.tuning.layers.judge import GOOD_BALANCE
from torch_spopinf.tuning.memory.forecasts import Forecasts
from torch_spopinf.tuning.memory.plans import MemoryTrials, Plan
from torch_spopinf.tuning.memory.remedies import CALIBRATIONS, MISSHAPEN, Made
from torch_spopinf.tuning.memory.search import made_from

STARTS = 256
WORTHWHILE = 0.02  # the least gain, in the log of the energy score, that is worth a network
LUCK = 2.0  # and in standard errors: the same stretch has chosen the weights, which flatters them
SLIP = 0.02  # by how much a climate that was already off may get worse
INPUT_LAGS = 24  # a band-limited input acts between its samples too, and this many of them say how
PROMISING = 0.5  # a gain this large shows that there is little noise, so that more training will pay
FEWEST_SITES = 5  # on a smaller ring, every site is every other's neighbour
ALIKE = 0.15  # the relative change of the moments under a shift of the sites, up to which they form a ring


class Attempt(NamedTuple):
    """A model with a trained network, or None if it is not to be kept, and the account of that in words."""

    made: Made | None
    account: str


def attempts(trials: MemoryTrials, linear: Made) -> Iterator[Attempt]:
    """Try each network that suits the record, until one is kept."""
    kinds = [MemoryRing, MemoryMLP] if _is_a_ring(trials.layers.climate) else [MemoryMLP]
    for start, kind in product([*_with_short_past(trials, linear), linear], kinds):
        try:
            attempt = _attempt(trials, linear, start, kind)
        except DataError as error:
            attempt = Attempt(None, f"No network was trained. {str(error).split('. ')[0]}.")
        yield attempt
        if attempt.made is not None:
            return


def _with_short_past(trials: MemoryTrials, linear: Made) -> list[Made]:
    """Return a memory in which only the inputs look further back than a network does.

    Distant states let a linear memory mimic a nonlinearity, with errors that a network blind to them cannot undo.
    So this one is the better start, though by itself it forecasts worse.
    """
    model = linear.model
    if not model.inputs or max(model.lags, default=0) < RESIDUALS:
        return []
    longest = min(INPUT_LAGS, trials.ladder[-1], WIDEST // (2 * model.dim + model.inputs))
    plan = Plan(linear.plan.base, tuple(range(1, longest + 1)), settled=linear.plan.settled, state_reach=RESIDUALS - 1)
    return [made_from(trials, plan)] if math.isfinite(trials.attempt(plan)) else []


def _attempt(trials: MemoryTrials, linear: Made, start: Made, kind: type[nn.Module]) -> Attempt:
    """Train a network on the memory `start`, and compare the two together with the `linear` one."""
    from torch_spopinf.training.evaluation import seeded  # Lightning takes seconds to import
    from torch_spopinf.training.unattended import train_network

    layers, model = trials.layers, copy.deepcopy(start.model)
    with seeded(layers.seed, layers.record.device):
        model.network = kind(model.dim, inputs=model.inputs, period=model.period, device=layers.record.device)
    record = trials.sources[linear.plan.settled].record
    held_out = train_network(model, record, layers.seed)
    hindcasts = Hindcasts.of(held_out, trials.leads, STARTS, max(model.history_length, linear.model.history_length))
    before = Forecasts.of([linear.model], [hindcasts], layers.climate.metric, layers.seed)

    def gain(made: Made) -> tuple[float, bool]:
        after = Forecasts.of([made.model], [hindcasts], layers.climate.metric, layers.seed)
        return before.score - after.score, before.score - after.score > max(WORTHWHILE, LUCK * after.doubt(before))

    made = start._replace(model=model, remedies=(*start.remedies, f"with a {kind.__name__}"))
    gained, helps = gain(made)
    if model.inputs and gained > PROMISING:
        train_network(model, record, layers.seed, thorough=True)
    if helps:
        made = _with_climate_restored(trials, made)
        gained, helps = gain(made)
    score = f"on the held-out end of the record its energy score is {math.exp(-gained):.3f} of the linear memory's"
    if not helps:
        return Attempt(None, f"A {kind.__name__} was not kept: {score}, which is no clear gain.")
    if not (made.drifts or _climate_holds(made, linear)):
        variance = f"its long run has {made.climate.variance_ratio:.2f} of the record's variance"
        return Attempt(None, f"A {kind.__name__} was not kept: {score}, but {variance}.")
    return Attempt(made._replace(forecast=linear.forecast - gained), f"A {kind.__name__} was kept: {score}.")


def _with_climate_restored(trials: MemoryTrials, made: Made) -> Made:
    """Apply each calibration that is called for, unless it makes matters worse, as it can on a very coarse record."""

    def judged(made: Made) -> Made:
        return made._replace(climate=trials.layers.judge.runs.final(made.model).errors)

    made = judged(made)
    for is_called_for, remedy in () if made.drifts else CALIBRATIONS:
        if is_called_for(made) and (remedied := judged(remedy(trials, made))).climate.total < made.climate.total + SLIP:
            made = remedied
    return made


def _climate_holds(made: Made, linear: Made) -> bool:
    balanced = made.climate.imbalance < max(GOOD_BALANCE, linear.climate.imbalance + SLIP)
    return balanced and made.climate.total < max(MISSHAPEN, linear.climate.total + SLIP)


def _is_a_ring(climate: Climate) -> bool:
    """Whether the states, in their order, look like the sites of a periodic grid that are all alike."""
    states = climate.states
    if states.shape[1] < FEWEST_SITES:
        return False
    now, change = states[:-1] - states.mean(), states.diff(dim=0)
    return all(_shifts_onto_itself(part.T @ part) for part in (now, change))


def _shifts_onto_itself(moments: Tensor) -> bool:
    shifted = torch.stack([moments.roll((shift, shift), (0, 1)) for shift in range(len(moments))])
    return bool((moments - shifted.mean(0)).norm() < ALIKE * moments.norm())

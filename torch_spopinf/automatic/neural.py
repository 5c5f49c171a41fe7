"""Trying a network on the chosen memory. It stays only if the judge prefers the result."""

import math
from dataclasses import replace
from itertools import product

import torch
from torch import Tensor, nn

from torch_spopinf.analysis.climate import Climate
from torch_spopinf.analysis.hindcasts import starts_for
from torch_spopinf.analysis.judge import LONE_STARTS, WORTHWHILE, Score, Verdict
from torch_spopinf.errors import DataError
from torch_spopinf.estimation.memory.regression import WIDEST
from torch_spopinf.nn.calls.builtin import copied
from torch_spopinf.nn.models.memory_sites import takes_a_ring
from torch_spopinf.nn.models.model import Model
from torch_spopinf.nn.networks.memory import MemoryMLP, MemoryRing
from torch_spopinf.structure.features import RESIDUALS
from torch_spopinf.tuning.finishing import Finalist, calibrated
from torch_spopinf.tuning.trials import Trials

INPUT_LAGS = 24  # a band-limited input acts between its samples too, and this many of them say how
PROMISING = 0.5  # a gain this large shows that there is little noise, so that more training will pay
FEWEST_SITES = 5  # on a smaller ring, every site is every other's neighbour
ALIKE = 0.15  # the relative change of the moments under a shift of the sites, up to which they form a ring


def with_network(trials: Trials, linear: Finalist) -> tuple[Finalist, list[str]]:
    """Try each network that suits the record, until one is kept. Return the model, and an account of each in words."""
    kinds, accounts = _kinds(trials), list[str]()
    if not kinds:
        return linear, ["No network was trained: a memory has one only on a periodic ring of one channel."]
    for start, kind in product([*_with_short_past(trials, linear), linear], kinds):
        try:
            kept, account = _attempt(trials, linear, start, kind)
        except DataError as error:
            kept, account = None, f"No network was trained. {str(error).split('. ')[0]}."
        accounts.append(account)
        if kept is not None:
            return kept, accounts
    return linear, accounts


def _kinds(trials: Trials) -> list[type[nn.Module]]:
    if trials.task.lattice is not None:
        return [MemoryRing] if takes_a_ring(trials.task.lattice) else []
    return [MemoryRing, MemoryMLP] if _is_a_ring(trials.climate) else [MemoryMLP]


def _with_short_past(trials: Trials, linear: Finalist) -> list[Finalist]:
    """Return a memory in which only the inputs look further back than a network does.

    Distant states let a linear memory mimic a nonlinearity, with errors that a network blind to them cannot undo.
    So this one is the better start, though by itself it forecasts worse.
    """
    model, chosen = linear.model, linear.candidate
    if not model.inputs or model.history_length <= RESIDUALS:
        return []
    longest = min(INPUT_LAGS, max(trials.task.ladder, default=0), WIDEST // (2 * model.dim + model.inputs))
    candidate = replace(
        chosen, lags=tuple(range(1, longest + 1)), ridge=None, noise_scale=1.0, state_reach=RESIDUALS - 1
    )
    if not math.isfinite((verdict := trials.attempt(candidate)).loss):
        return []
    return [Finalist(trials.fitter(candidate).fit(candidate), candidate, verdict)]


def _attempt(trials: Trials, linear: Finalist, start: Finalist, kind: type[nn.Module]) -> tuple[Finalist | None, str]:
    """Train a network on the memory `start`, and judge the two together against the `linear` one."""
    from torch_spopinf.automatic.unattended import train_network
    from torch_spopinf.training.evaluation import seeded  # Lightning takes seconds to import

    model, record = copied(start.model), trials.fitter(linear.candidate).record
    with seeded(trials.seed, record.device):
        model.network = kind(model.dim, inputs=model.inputs, period=model.period, device=record.device)
    held_out = train_network(model, record, trials.seed)
    history = max(model.history_length, linear.model.history_length)
    hindcasts = trials.hindcasts(held_out, trials.leads, starts_for(model, LONE_STARTS), history)

    def score(model: Model) -> Score:
        return Score.of([model], [hindcasts], trials.climate.metric, trials.seed)

    before, after = score(linear.model), score(model)
    if model.inputs and before.value - after.value > PROMISING:
        train_network(model, record, trials.seed, thorough=True)
        after = score(model)
    trained = Finalist(model, start.candidate, Verdict(after), (*start.remedies, f"with a {kind.__name__}"))
    rival = linear.verdict._replace(score=before)
    if trained.verdict.beats(Verdict(before), WORTHWHILE):
        trained = calibrated(trials, trained._replace(verdict=trials.judge(model, after)), score)
    else:
        rival = Verdict(before)
    (final, climate, *_), name = trained.verdict, f"A {kind.__name__}"
    assert final is not None and linear.verdict.score is not None
    ratio = math.exp(final.value - before.value)
    figures = f"on the held-out end of the record its energy score is {ratio:.3f} of the linear memory's"
    figures += "" if climate is None else f", and in a long run {climate.describe()}"
    if not trained.verdict.beats(rival, WORTHWHILE):
        return None, f"{name} was not kept: {figures}. That is no clear gain."
    overall = linear.verdict.score._replace(value=linear.verdict.score.value + final.value - before.value)
    return trained._replace(
        verdict=Verdict(overall, climate, tails=trained.verdict.tails)
    ), f"{name} was kept: {figures}."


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

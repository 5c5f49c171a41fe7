"""One call from data to a model: trying fits against held-out parts of the record, and saying what was chosen."""

from dataclasses import replace
from typing import Any

import torch

from torch_spopinf._progress import progress
from torch_spopinf._tensors import as_count, check_choice
from torch_spopinf.analysis.climate import require_variation
from torch_spopinf.data.checks import as_record
from torch_spopinf.data.record import Record
from torch_spopinf.data.regular import at_one_step
from torch_spopinf.errors import DataError, SPOpInfError, quietly, warn
from torch_spopinf.nn.driving import checked_signals
from torch_spopinf.nn.model import Model
from torch_spopinf.structure.signals import Signals
from torch_spopinf.tuning.layers import search, verdicts
from torch_spopinf.tuning.layers.recipes import Trials
from torch_spopinf.tuning.memory import neural
from torch_spopinf.tuning.memory import verdicts as memory_verdicts
from torch_spopinf.tuning.memory.plans import MemoryTrials
from torch_spopinf.tuning.memory.search import best_model
from torch_spopinf.tuning.placement import fastest_device

FEWEST = 8  # transitions, of which a quarter is held out


@torch.no_grad()
def autofit(
    x: Any,
    dt: Any = None,
    *,
    t: Any = None,
    u: Any = None,
    t0: Any = 0.0,
    bilinear: bool = False,
    period: float | None = None,
    harmonics: int | None = None,
    missing: str = "raise",
    constraint: Any = "energy",
    constant: bool = True,
    known_drift: Any = None,
    noise: str | None = None,
    standardize: bool = False,
    seed: int = 0,
    closure: str | None = None,
) -> Any:
    """Return the model whose simulations best match the record, and warn if none matches well.

    It chooses the scheme, the shrinkage, the kind of noise, bounding and calibration. The model's ``notes`` say what it
    chose and why. The other arguments are those of `SPOpInfLayer` and its `fit`; a given `noise` is kept.
    With `u` or a `period` it also chooses the shrinkage of their terms, and the `harmonics` unless they are given. A
    season that does not help is left out. A small problem is searched on the CPU; the model is on the data's device.

    Args:
        closure: None for a layer. ``"memory"`` for a `MemoryModel`, from a plain VAR to the full quadratic with memory.
            ``"neural"`` for the same with a network, if that forecasts better and the climate holds. Its training logs
            go to ``lightning_logs/``.
    """
    record = as_record(x, dt, t, missing=missing, u=u, t0=None if period is None else t0)
    signals, home = _signals(record, bilinear, period, harmonics), record.device
    if record.count() < FEWEST:
        raise DataError(f"x has {record.count()} transitions, too short to hold any out. Add data, or use layer.fit.")
    require_variation(record)
    if noise is not None:
        check_choice(noise, "noise", ("diagonal", "full"))
    if closure is not None:
        check_choice(closure, "closure", ("memory", "neural"))
        if noise == "diagonal":
            raise SPOpInfError('The noise of a memory has a full covariance. Leave out noise="diagonal".')
        record = at_one_step(record, "A memory")
    arguments = {"constraint": constraint, "constant": constant, "known_drift": known_drift}
    with quietly(), progress("Trying models", unit="model") as bar:
        record = record.to(fastest_device(record, known_drift))
        trials = Trials(record, arguments, noise, standardize, as_count(seed, "seed", least=0), bar.update, signals)
        model, doubts = SEARCHES[closure](trials)
    for doubt in doubts:
        model.notes += f"\nWarning: {doubt}"
        warn(doubt)
    return model.to(home)


def _signals(record: Record, bilinear: bool, period: float | None, harmonics: int | None) -> Signals:
    """Return the signals to search among, with no harmonics if their number is to be chosen."""
    if harmonics is not None and period is None:
        raise SPOpInfError("harmonics are those of a season. Pass its period too, or leave them out.")
    signals = checked_signals(record.inputs, bilinear, period, 1 if harmonics is None else harmonics)
    return replace(signals, harmonics=0) if harmonics is None else signals


def _layer(trials: Trials) -> tuple[Model, list[str]]:
    fit, (layer, recipe, verdict) = search.best_model(trials)
    probe = replace(fit, scheme="midpoint") if fit.scheme == "flow" else fit  # as telling, and far quicker
    free = None if trials.arguments["constraint"] is None else trials.attempt(replace(probe, unconstrained=True))
    layer.notes = verdicts.explain(trials, recipe, verdict, certified=layer.certificate() is not None)
    return layer, list(verdicts.doubts(trials, verdict, trials.attempt(probe), free))


def _memory(layers: Trials) -> tuple[Model, list[str]]:
    trials = MemoryTrials(layers)
    made = best_model(trials)
    made.model.notes = memory_verdicts.explain(trials, made)
    return made.model, list(memory_verdicts.doubts(trials, made))


def _neural(layers: Trials) -> tuple[Model, list[str]]:
    trials = MemoryTrials(layers)
    linear = best_model(trials)
    attempts = list(neural.attempts(trials, linear))
    made = attempts[-1].made or linear
    made.model.notes = memory_verdicts.explain(trials, made, [attempt.account for attempt in attempts])
    return made.model, list(memory_verdicts.doubts(trials, made))


# Each returns the model, and the reasons not to trust it.
SEARCHES = {None: _layer, "memory": _memory, "neural": _neural}

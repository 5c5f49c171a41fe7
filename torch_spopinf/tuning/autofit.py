"""One call from data to a model: trying fits against held-out parts of the record, and saying what was chosen."""

from dataclasses import replace
from typing import Any

import torch

from torch_spopinf._progress import progress
from torch_spopinf._tensors import as_count, check_choice
from torch_spopinf.analysis.climate import require_variation
from torch_spopinf.data.checks import as_record
from torch_spopinf.errors import DataError, quietly, warn
from torch_spopinf.nn.layer import SPOpInfLayer
from torch_spopinf.tuning import search, verdicts
from torch_spopinf.tuning.recipes import Trials

FEWEST = 8  # transitions, of which a quarter is held out


@torch.no_grad()
def autofit(
    x: Any,
    dt: Any = None,
    *,
    t: Any = None,
    missing: str = "raise",
    constraint: Any = "energy",
    constant: bool = True,
    known_drift: Any = None,
    noise: str | None = None,
    standardize: bool = False,
    seed: int = 0,
) -> SPOpInfLayer:
    """Return the layer whose simulations best match the record, and warn if none matches well.

    It chooses the scheme, the shrinkage, the kind of noise, bounding and calibration. ``layer.notes`` says what it
    chose and why. The arguments are those of `SPOpInfLayer` and its `fit`; a given `noise` is kept.
    """
    record = as_record(x, dt, t, missing=missing)
    if record.count() < FEWEST:
        raise DataError(f"x has {record.count()} transitions, too short to hold any out. Add data, or use layer.fit.")
    require_variation(record)
    if noise is not None:
        check_choice(noise, "noise", ("diagonal", "full"))
    arguments = {"constraint": constraint, "constant": constant, "known_drift": known_drift}
    with quietly(), progress("Trying models", unit="model") as bar:
        trials = Trials(record, arguments, noise, standardize, as_count(seed, "seed", least=0), bar.update)
        fit = search.best_fit(trials)
        layer, recipe, verdict = search.best_layer(trials, fit)
        free = trials.attempt(replace(fit, unconstrained=True)) if constraint is not None else None
    layer.notes = verdicts.explain(trials, recipe, verdict, certified=layer.certificate() is not None)
    for doubt in verdicts.doubts(trials, verdict, trials.attempt(fit), free):
        layer.notes += f"\nWarning: {doubt}"
        warn(doubt)
    return layer

"""`calibrate`: adjusting forcing and damping until a model's long-run mean and covariance are a record's."""

from typing import Any, NamedTuple

import torch

from torch_spopinf._devices import HOST, with_float64
from torch_spopinf._tensors import as_count
from torch_spopinf.analysis.climate import Climate, ClimateErrors, require_variation
from torch_spopinf.analysis.judge import Verdict
from torch_spopinf.analysis.long_run import long_run
from torch_spopinf.errors import SPOpInfError, quietly, warn
from torch_spopinf.integration.brownian import Seed, as_generator
from torch_spopinf.nn.calls.matching import UNSTATED
from torch_spopinf.nn.models.model import Model, at_model_step, record_for
from torch_spopinf.nn.models.projected import find_layer
from torch_spopinf.tuning.controller import Controller

ROUNDS = 1200
RECORDS = 400  # the default ensemble simulates this many times the record, so its sampling error is negligible
CHECKED = 20  # substeps of each free run for each round, so that a short calibration gets a short check


class Calibration(NamedTuple):
    """The errors of the long-run statistics before and after, each from a free run."""

    before: ClimateErrors
    after: ClimateErrors


@torch.no_grad()
def calibrate(
    layer: Model,
    x: Any,
    dt: Any = None,
    *,
    t: Any = None,
    u: Any = None,
    t0: Any = UNSTATED,
    missing: str = "raise",
    rounds: int = ROUNDS,
    members: int | None = None,
    seed: Seed = 0,
) -> Calibration:
    """Adjust any fitted model in place, so that its long-run mean and variances match the record's settled part.

    Only the layer's constant and linear term change, or in a `MemoryModel` the memory's; a layer without a constant
    gains one. The constraint, the support and any certificate are kept. If a free run shows no improvement, the model
    stays as it was.

    Args:
        x: The record, with `dt`, `t`, `u`, `t0` and `missing` as in `SPOpInfLayer.fit`. The runs replay its inputs,
            and the statistics pool all inputs and seasons.
        rounds: How often the controller acts. The sampling error falls as the root of `rounds` times `members`.
        members: The size of the ensemble. Default: from 128 to 2048, to simulate about 400 times the record's length.
    """
    model = layer
    if not isinstance(model, Model) or ((core := find_layer(model)) is not None and not core.fitted):
        raise SPOpInfError("calibrate adjusts a fitted layer, hybrid or memory model. Call fit first, and pass that.")
    record = record_for(model, x, dt, t, u, t0, missing)
    require_variation(record)
    rounds = as_count(rounds, "rounds", least=10)
    members = None if members is None else as_count(members, "members", least=8)
    with with_float64(model), quietly():
        device = next(model.parameters()).device
        climate = Climate.of(at_model_step(model, record), model).to(device)
        before, after = outcome = _calibrate_if_better(model, climate, rounds, members, as_generator(seed, HOST))
    if model.notes and after is not before:
        model.notes += f"\nIt was then calibrated, to {after.variance_ratio:.2f} of the record's variance."
    if not after.faithful:
        warn(
            f"Calibration did not reach the record's statistics{', so the model is unchanged' * (after is before)}: "
            f"{after.describe()}. A certificate or a sparse support limits what can be adjusted, and a dense "
            'quadratic model that diverges needs bounded=True; otherwise start from scheme="midpoint" or raise rounds.'
        )
    return outcome


def _calibrate_if_better(
    model: Model, climate: Climate, rounds: int, members: int | None, generator: torch.Generator | None
) -> Calibration:
    before, better = long_run(model, climate, generator, CHECKED * rounds).errors, False
    controller = Controller(model, climate)
    try:
        controller.steer(rounds, members or controller.members_for(RECORDS, rounds), generator)
        after = long_run(model, climate, generator, CHECKED * rounds).errors
        better = Verdict(climate=after).beats(Verdict(climate=before), margin=0)
    finally:  # also after an error or Ctrl-C
        if not better:
            controller.knobs.reset()
    return Calibration(before, after if better else before)

"""Adjusting forcing and damping until a model's long-run mean and covariance are a record's.

An ensemble runs under a feedback controller that steers its mean and covariance to the targets, by a forcing and a
symmetric damping about the mean. Once the ensemble has settled the control is constant but for sampling noise, so the
model with the time-averaged control has the same stationary state. Unlike a search over long runs, this needs no
estimate of how the climate responds to the parameters, which is noisy for chaos and singular for a limit cycle.
"""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_spopinf._progress import progress
from torch_spopinf._tensors import as_count
from torch_spopinf.analysis.climate import Climate, ClimateErrors, require_variation
from torch_spopinf.data.record import Record
from torch_spopinf.data.regular import at_one_step
from torch_spopinf.errors import SPOpInfError, quietly, warn
from torch_spopinf.integration.brownian import Seed, as_generator
from torch_spopinf.nn.hybrid import HybridSDE
from torch_spopinf.nn.layer import SPOpInfLayer, layer_of
from torch_spopinf.nn.memory import MemoryModel
from torch_spopinf.nn.model import Model, record_for
from torch_spopinf.tuning.control.controller import Controller, Plant
from torch_spopinf.tuning.control.memory import MemoryPlant
from torch_spopinf.tuning.control.sde import SDEPlant

ROUNDS = 1200
GAIN = 0.2  # the share of an error that the controller corrects in one round
EASING = 4  # a firm grip also damps the ensemble's own fluctuations, which biases the result, so the gain falls
WARM_UP = 0.3  # the share of the rounds that is left out of the average
RECORDS = 400  # the default ensemble simulates this many times the record, so its sampling error is negligible
BRISK_ROUNDS, BRISK_RECORDS = 800, 60  # these still have the variance to a percent or two
PATIENT_RECORDS = 200  # with all the rounds; the slow modes of a large or noisy layer's mean need these
FEWEST_MEMBERS, MOST_MEMBERS = 128, 2048
MATCHED = 0.1  # a larger error that remains is worth a warning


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
    t0: Any = 0.0,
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
    if not isinstance(layer, Model) or not layer_of(layer).fitted:
        raise SPOpInfError("calibrate adjusts a fitted layer, hybrid or memory model. Call fit first, and pass that.")
    record = record_for(layer, x, dt, t, u, t0, missing)
    require_variation(record)
    if isinstance(layer, MemoryModel):
        record = at_one_step(record, "A memory")
        layer.suggest_substeps(None, record.dt)  # refuses another step
    climate = Climate.of(record, layer)
    rounds = as_count(rounds, "rounds", least=10)
    members = None if members is None else as_count(members, "members", least=8)
    with quietly():
        outcome = calibrate_to(layer, climate, rounds, members, as_generator(seed, layer_of(layer).fitted.device))
    if layer.notes and outcome.after is not outcome.before:
        layer.notes += f"\nIt was then calibrated, to {outcome.after.variance_ratio:.2f} of the record's variance."
    if not outcome.after.total < MATCHED:
        unchanged = ", so the model is unchanged" if outcome.after is outcome.before else ""
        warn(
            f"Calibration did not reach the record's statistics{unchanged}: the variance ratio is "
            f"{outcome.after.variance_ratio:.2f} and the mean is off by {outcome.after.mean_error:.2f} standard "
            "deviations. A certificate or a sparse support limits what can be adjusted, and a model that diverges "
            'needs bounded=True; otherwise start from scheme="midpoint" or raise rounds.'
        )
    return outcome


def calibrate_to(
    model: Model, climate: Climate, rounds: int, members: int | None, generator: torch.Generator | None
) -> Calibration:
    """Calibrate to statistics already taken, if free runs before and after show a gain."""
    climate = climate.to(layer_of(model).fitted.device)
    plant = _plant(model, climate)
    members = members or _ensemble_size(climate.settled, rounds * plant.interval, RECORDS)

    def free_run() -> ClimateErrors:
        paths = plant.free_run(min(max(members // 16, 8), 64), 2 * rounds, generator)
        return climate.errors(paths[rounds // 2 :])

    before = free_run()
    control = _settled_control(Controller(plant, climate, uniform=False), rounds, members, generator)
    plant.steer(control)
    after = free_run()
    if not after.total < (before.total if math.isfinite(before.total) else math.inf):
        return Calibration(before, before)
    plant.commit(control)
    return Calibration(before, after)


def steer_to(
    model: Model, climate: Climate, generator: torch.Generator | None, uniform: bool = False, patient: bool = False
) -> None:
    """Calibrate in any case and, unless `patient`, briskly. The caller judges it. `uniform` is the `Controller`'s."""
    climate = climate.to(layer_of(model).fitted.device)
    plant = _plant(model, climate)
    rounds, records = (ROUNDS, PATIENT_RECORDS) if patient else (BRISK_ROUNDS, BRISK_RECORDS)
    members = _ensemble_size(climate.settled, rounds * plant.interval, records)
    plant.commit(_settled_control(Controller(plant, climate, uniform), rounds, members, generator))


def _plant(model: Model, climate: Climate) -> Plant:
    if isinstance(model, MemoryModel):
        return MemoryPlant(model, climate)
    assert isinstance(model, SPOpInfLayer | HybridSDE)
    return SDEPlant(model, climate)


def _ensemble_size(record: Record, duration: float, records: int) -> int:
    """Return the members, in whole tiles of the kernel, whose runs of `duration` add up to so many `records`."""
    wanted = records * record.count() * record.dt / duration
    return min(max(16 * round(wanted / 16), FEWEST_MEMBERS), MOST_MEMBERS)


def _settled_control(controller: Controller, rounds: int, members: int, generator: torch.Generator | None) -> Tensor:
    """Run the ensemble under the controller, and return the mean control after the warm-up."""
    plant = controller.plant
    states = plant.start(members)
    average, warm_up = torch.zeros_like(controller.kept), WARM_UP * rounds
    # An average of models is certified only if they all are about one centre, so only the warm-up may move it.
    recentring = [int(warm_up * share) for share in (0.3, 0.6, 0.9)]
    with progress("Calibrating", rounds, "round") as bar:
        for done in range(rounds):
            control = controller.act(states, GAIN / (1 + EASING * min(done / warm_up, 1)))
            plant.steer(control)
            states = plant.advance(generator)
            average += (control - average) / max(done + 1 - int(warm_up), 1)
            if done in recentring:
                plant.recenter(controller.kept)
            bar.update()
    return average

"""`calibrate`: adjusting forcing and damping until a model's long-run mean and covariance are a record's."""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch

from torch_spopinf._devices import HOST, with_float64
from torch_spopinf._tensors import as_count
from torch_spopinf.analysis.climate import Climate, ClimateErrors, require_variation
from torch_spopinf.analysis.hindcasts import starts_for
from torch_spopinf.analysis.judge import MOST_COST, STARTS, Examiner, validation_leads
from torch_spopinf.analysis.long_run import long_run
from torch_spopinf.data.checks import with_stationarity
from torch_spopinf.errors import DataError, SPOpInfError, quietly, warn
from torch_spopinf.integration.brownian import Seed, as_generator
from torch_spopinf.nn.calls.matching import UNSTATED
from torch_spopinf.nn.models.base_layer import find_layer
from torch_spopinf.nn.models.model import Model
from torch_spopinf.nn.models.records import at_model_step, record_for
from torch_spopinf.tuning.controller import Controller
from torch_spopinf.tuning.finishing import describe_cost
from torch_spopinf.typing import ArrayLike, Times, TimeStep, Trajectories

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
    x: Trajectories,
    dt: TimeStep | None = None,
    *,
    t: Times | None = None,
    u: ArrayLike | None = None,
    t0: Times = UNSTATED,
    missing: str = "raise",
    rounds: int = ROUNDS,
    members: int | None = None,
    seed: Seed = 0,
    stationary: bool | None = None,
) -> Calibration:
    """Adjust a fitted model in place, so that its long-run mean and variances match those of the data.

    Only the constant and the linear term change. In a `MemoryModel`, those of the memory change, or those of its base
    if that is a `SpectralLayer`. A layer without a constant gains one. The constraint, the support and any
    certificate are kept.

    The model stays as it was, with a warning, if the data have no long-run statistics, if a free run shows no
    improvement, or if the change would ruin its forecasts. Otherwise its ``notes`` say what the change has cost the
    forecasts.

    Args:
        layer: A fitted layer, hybrid or memory model.
        x: The states. One trajectory has the shape ``(time, r)``, and an ensemble ``(time, batch, r)``. A list of those
            is accepted too, and so are `Transitions`.
        dt: The time between two snapshots. Leave it out if you give `t`, or if `x` has its own times.
        t: The time of each snapshot, in place of `dt`. The times may be uneven, and may be dates. For a list of
            trajectories, give a list.
        u: The inputs, with one row for each row of `x`. The runs replay them, and the statistics pool all inputs and
            seasons.
        t0: The time of the first row, which sets the phase of a season. Default: the data's own times. If they have
            none but end in the last state of the fit, they end at its time. Otherwise the time is 0, with a warning.
        missing: ``"raise"`` refuses a NaN or a fill value. ``"skip"`` leaves out the steps that touch one.
        rounds: How often the controller acts. The sampling error falls with the square root of `rounds` times
            `members`.
        members: The size of the ensemble. Default: from 128 to 2048, so that about 400 times the data's length is
            simulated. A lattice gets fewer, since each of its sites is a sample.
        seed: A number or a ``torch.Generator`` for the noise of the ensemble.
        stationary: Whether the data have long-run statistics that the model should keep. None decides from the data.

    Returns:
        The errors of the long-run statistics ``before`` and ``after``, each as `climate_errors` gives them. They are
        the same if the model is unchanged.

    Raises:
        DataError: If the data do not suit the model.
        SPOpInfError: If the model is not fitted.
    """
    model = layer
    if not isinstance(model, Model) or ((core := find_layer(model)) is not None and not core.fitted):
        raise SPOpInfError("calibrate adjusts a fitted layer, hybrid or memory model. Call fit first, and pass that.")
    record = with_stationarity(record_for(model, x, dt, t, u, t0, missing), stationary)
    require_variation(record)
    rounds = as_count(rounds, "rounds", least=10)
    members = None if members is None else as_count(members, "members", least=8)
    with with_float64(model), quietly():
        device = next(model.parameters()).device
        climate = Climate.of(at_model_step(model, record), model).to(device)
        outcome, cost = _calibrate_if_better(model, climate, rounds, members, as_generator(seed, HOST))
    if outcome.after is not outcome.before:
        variance = f"It was then calibrated, to {outcome.after.variance_ratio:.2f} of the record's variance."
        model.notes = f"{model.notes}\n{variance} {describe_cost(cost)}".strip()
    for message in _shortcomings(climate, outcome, cost):
        warn(message)
    return outcome


def _calibrate_if_better(
    model: Model, climate: Climate, rounds: int, members: int | None, generator: torch.Generator | None
) -> tuple[Calibration, float]:
    """Return the outcome, and what calibration has added to the log of the energy score, or would have."""
    before = long_run(model, climate, generator, CHECKED * rounds).errors
    if not climate.stationary:
        return Calibration(before, before), 0.0
    examiner = Examiner(climate, seed=0)
    score = _scorer(model, examiner)
    score_before = score(model)
    controller = Controller(model, climate)
    is_better = False
    try:
        controller.steer(rounds, members or controller.members_for(RECORDS, rounds), generator)
        after = long_run(model, climate, generator, CHECKED * rounds).errors
        cost = score(model) - score_before
        is_ruinous = score_before + cost > max(score_before, examiner.least_score(before)) + math.log(MOST_COST)
        is_better = after.worst < before.worst and not is_ruinous
    finally:  # also after an error or Ctrl-C
        if not is_better:
            controller.knobs.reset()
    return Calibration(before, after if is_better else before), cost


def _scorer(model: Model, examiner: Examiner) -> Callable[[Model], float]:
    """Return the log of the energy score of a model's forecasts of the record, or 0 if that allows none."""
    climate = examiner.climate
    leads = validation_leads(climate, model.history_length)
    try:
        examiner.stretches = [
            examiner.hindcasts(climate.settled, leads, starts_for(model, STARTS), model.history_length)
        ]
    except DataError:
        return lambda _: 0.0
    return lambda each: examiner.score_on_all(each).value


def _shortcomings(climate: Climate, outcome: Calibration, cost: float) -> Iterator[str]:
    if not climate.stationary:
        yield f"The model is unchanged. {climate.describe_stationarity()}"
    elif outcome.after is outcome.before and cost > math.log(MOST_COST):
        yield (
            f"The model is unchanged, because calibration would make the energy score of its forecasts "
            f"{math.exp(cost):.3g} times as large. If the record is stationary, fit it with bounded=True or by autofit."
        )
    elif not outcome.after.faithful:
        unchanged = ", so the model is unchanged" if outcome.after is outcome.before else ""
        yield (
            f"Calibration did not reach the record's statistics{unchanged}: {outcome.after.describe()}. A certificate "
            "or a sparse support limits what can be adjusted, and a dense quadratic model that diverges needs "
            'bounded=True; otherwise start from scheme="midpoint" or raise rounds.'
        )

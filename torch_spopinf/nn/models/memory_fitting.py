"""Fitting a `MemoryModel`: a regression of its base's errors on the recent past, and a check of the result."""

from dataclasses import replace
from typing import Any

import torch

from torch_spopinf._tensors import as_count
from torch_spopinf.data.record import Record
from torch_spopinf.errors import quietly, warn
from torch_spopinf.estimation.memory.regression import MemoryEstimate, MemoryProblem
from torch_spopinf.nn.calls.arguments import noise_factor
from torch_spopinf.nn.models.base_layer import layer_of
from torch_spopinf.nn.models.flows import Flow
from torch_spopinf.nn.models.model import Model
from torch_spopinf.nn.models.work import affordable_steps
from torch_spopinf.nn.networks.corrector import channel_sizes

FREE_STEPS = 500  # the most steps of the free run that checks a fit
FREE_WORK = 4e10  # and its most work, as `drift_work` counts it
ESCAPED = 3.0  # times the record's range, from its middle


def fit_memory(model: Any, record: Record, ridge: float | None, guard: bool | None, state_reach: int | None) -> None:
    """Fit a memory in place, after its layer if that is unfitted. The arguments are those of `MemoryModel.fit`."""
    if not model.layer.fitted:
        model.layer.fit(replace(record, skipped=0), scheme="midpoint")  # the memory has already warned of the gaps
    flow = Flow.resolving(model.base, record)

    # One pass over the record serves every choice of lags, features and ridge.
    given_lags = None if model.chooses_lags else model.lags
    given_feature_steps = None if model.chooses_features else model._asked_steps
    problem = memory_problem(record, flow, given_lags, given_feature_steps)
    if state_reach is not None:
        problem = replace(problem, state_reach=as_count(state_reach, "state_reach", least=0))
    lags = problem.best_lags() if model.chooses_lags else problem.widest
    if model.chooses_features:
        lags = problem.best_features(lags)
    adopt(model, record, flow, problem.estimate(lags, ridge), guard)


def warn_if_unstable(model: Model, record: Record) -> None:
    """Run freely from the record's last stretch. The regression sees one step, and cannot tell of a blow-up."""
    long_enough = [run for run in record.runs if len(run.states) >= model.history_length]
    if not long_enough:
        return
    past = long_enough[-1].cut(slice(-model.history_length, None), slice(-1, None))
    steps = int(min(FREE_STEPS, record.count(), affordable_steps(model, 1, 1, FREE_WORK) + 1))
    driven: dict[str, Any] = {}
    if past.drive.inputs is not None:
        driven["u"] = past.drive.inputs[-1, 0]  # held at their last value
    if past.drive.times is not None:
        driven["t0"] = past.drive.times[0]
    with quietly():
        path = model.forecast(past.states.double(), steps, 1, seed=0, **driven).cpu()

    middle = (record.lowest + record.highest).cpu() / 2
    extent = (record.highest - record.lowest).cpu().amax()
    stays_near = (path - middle).abs().amax() <= ESCAPED * extent  # false for NaN too
    if not stays_near:
        warn(
            f"The memory diverges in a free run of {steps} steps. Use fewer lags or a larger ridge, or let "
            "autofit choose them."
        )


def memory_problem(
    record: Record, flow: Flow, lags: tuple[int, ...] | None, feature_steps: int | None
) -> MemoryProblem:
    """Pass over a record with a base's flow. What is None is taken as wide as the record supports."""
    return layer_of(flow.base)._memory_sites().problem(record, flow, lags, feature_steps)


@torch.no_grad()
def adopt(model: Any, record: Record, flow: Flow, estimate: MemoryEstimate, guard: bool | None) -> None:
    """Make a model hold a memory that was fitted to `record` on its base's `flow`."""
    model._make_room(estimate.lags.steps, len(estimate.lags.feature_lags))
    model.dt = flow.dt
    model._parts = flow.parts
    model.notes = ""
    model.guarded = not model._is_linear() if guard is None else guard
    model.weights.copy_(estimate.weights)
    model.raw_noise.copy_(noise_factor(estimate.covariance / flow.dt))
    model.center.copy_(estimate.center)
    model.whitening.copy_(estimate.guard.whitening)
    model.cap.copy_(estimate.guard.cap)
    model.channel_sizes.copy_(channel_sizes(record, flow, estimate.center))
    if model.signals:
        model.input_center.copy_(estimate.input_center)
        model.seasonal_noise.copy_(estimate.seasonal_noise)
    if record.input_range is not None and not model.layer.input_range.isfinite().all():  # a base that no fit has set
        model.layer.input_range.copy_(record.input_range)
    model._sites.adopt(model, record, estimate)

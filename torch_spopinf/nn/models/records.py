"""Holding a record against a model: its names, its clock, its step and the range of its inputs."""

from dataclasses import replace
from typing import Any

from torch_spopinf.data.labels import require_order
from torch_spopinf.data.record import Record
from torch_spopinf.data.regular import at_one_step
from torch_spopinf.nn.calls.matching import (
    clock_of,
    has_own_times,
    matched,
)
from torch_spopinf.nn.models.model import Model, flat_states
from torch_spopinf.nn.models.protocol import (
    schedule_for,
)


def record_for(
    model: Model, x: Any, dt: Any, t: Any, u: Any, t0: Any, missing: str, sharded: bool = False, name: str = "t0"
) -> Record:
    """Return data, given as to `fit`, for a model that already has its names and its clock. `name` is that of `t0`."""
    x = flat_states(model, x, "x")
    clock = clock_of(model) if t is None and has_own_times(model, x) else None  # which a refit must keep
    x, dt, t, u, t0 = matched(model, x, dt, t, u, t0, name)
    record = model._record(x, dt, t, u, t0, missing, sharded)
    if isinstance(x, Record):
        require_names(model, record)
    names = model.names or record.names
    inputs = model.input_names or record.input_names
    return replace(record, names=names, input_names=inputs, clock=clock if clock and model.dt else record.clock)


def require_names(model: Model, record: Record) -> None:
    """Hold a record's names against a model's."""
    require_order(model.names, record.names)
    require_order(model.input_names, record.input_names, "inputs")


def at_model_step(model: Model, record: Record) -> Record:
    """Return a record that the model can step along: for a discrete-time model, evenly spaced at its own step."""
    if model.discrete_time:
        record = at_one_step(record, "A memory")
        schedule_for(model, 1, record.dt)
    return record


def warn_of_new_inputs(model: Model, record: Record) -> None:
    """Warn if a record's inputs leave the range that the model was fitted to."""
    if record.input_range is not None:
        model._warn_beyond(record.input_range)

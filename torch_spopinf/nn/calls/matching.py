"""Holding data against a model that exists already: its columns by their names, and its rows on the model's clock."""

from contextlib import suppress
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_spopinf._tensors import as_positive, as_tensor
from torch_spopinf._tracing import is_transformed
from torch_spopinf.data.clock import Clock, usual_step
from torch_spopinf.data.labels import Labelled, Stamps, each_labelled, labelled
from torch_spopinf.data.record import Record
from torch_spopinf.data.times import calendar_times
from torch_spopinf.data.transitions import Transitions
from torch_spopinf.errors import DataError, option, warn

SAME_UNIT = 0.1  # steps this close are the same step: calendar months differ by almost as much


class Unstated(float):
    """A time that the user has left out, as opposed to a stated zero."""


UNSTATED = Unstated(0.0)


def matched(model: Any, x: Any, dt: Any, t: Any, u: Any, t0: Any, name: str = "t0") -> tuple[Any, Any, Any, Any, Any]:
    """Return the arguments of a record, with its columns in the model's order and its time on the model's clock.

    `name` is that of `t0`, for messages.
    """
    if isinstance(x, Record | Transitions):
        return x, dt, t, u, t0
    several = each_labelled(x) or ([Labelled(part) for part in x] if is_list_of_runs(x) else None)
    parts = [part.in_order(model.names) for part in several or [labelled(x)]]
    x, u, step = parts if several else parts[0], inputs_in_order(model, u), _step(model)
    t = on_clock(model, t)
    if t is not None or step is None or (dt is None and not has_own_times(model, x)):
        return x, dt, t, u, t0
    times = [own_times(model, part, dt) for part in parts]
    if dt is None and not all(_steps_by(own, step) for own in times):
        _warn_of_another_step(times, step, model.discrete_time)
        return x, None, times if several else times[0], u, t0
    dt = step if dt is None else dt
    steps = dt if isinstance(dt, list | tuple) and len(dt) == len(parts) else [dt] * len(parts)
    if model.period is not None and (t0 is UNSTATED or not several):
        starts = [start_time(model, *each, t0, name) for each in zip(parts, times, steps, strict=True)]
        return x, dt, None, u, starts if several else starts[0]
    return x, dt, None, u, on_clock(model, t0)


def has_own_times(model: Any, x: Any) -> bool:
    """Whether every trajectory has times that can be put on the model's clock."""
    return all(own_times(model, part) is not None for part in each_labelled(x) or [labelled(x)])


def inputs_in_order(model: Any, u: Any) -> Any:
    """Return inputs, or a list of them, with their columns in the model's order."""
    if (parts := each_labelled(u)) is not None:
        return [part.in_order(model.input_names, "inputs", "u") for part in parts]
    own = labelled(u)
    return u if own.names is None and own.stamps is None else own.in_order(model.input_names, "inputs", "u")


def own_times(model: Any, data: Labelled, dt: Any = None) -> np.ndarray | None:
    """Return the data's own times on the model's clock. None if it has none, or if a stated `dt` overrides them."""
    if data.stamps is None or not len(numbers := data.stamps.numbers()):
        return None
    steps, clock = np.diff(numbers), clock_of(model)
    if len(steps) and (steps < 0).all():
        raise DataError("The times of the data run backwards. Sort the rows, so that the latest comes last.")
    if clock.dated != data.stamps.dated or not np.isfinite(numbers).all() or (steps <= 0).any():
        return None
    stated = isinstance(dt, float | int) and len(steps)
    return None if stated and abs(clock.scale * usual_step(numbers) / dt - 1) > SAME_UNIT else clock.times(data.stamps)


def clock_of(model: Any) -> Clock:
    """Return that of the fitted record. Without one, numbers are the model's own time and dates have no place."""
    return Clock(*getattr(_layer(model), "clock", None) or ())


def on_clock(model: Any, times: Any) -> Any:
    """Return dates that the user states, or a list of those, in the model's time. Numbers are that already."""
    if isinstance(times, list | tuple) and times and np.ndim(times[0]):
        return [on_clock(model, each) for each in times]
    clock = clock_of(model)
    if not clock.dated or clock == Clock(dated=True) or times is None or not (stamps := Stamps.of(times)).dated:
        return times
    return clock.times(stamps).reshape(np.shape(times))


def start_time(model: Any, data: Labelled, times: np.ndarray | None, dt: Any, t0: Any, name: str = "t0") -> Any:
    """Return the time of the data's first row, for a season: as it is stated, or stamped, or as the fit ended."""
    layer = _layer(model)
    t0 = t0 if model.period is None or t0 is UNSTATED else on_clock(model, t0)
    if model.period is None or (t0 is UNSTATED and layer.initial_time is None):
        return t0
    if t0 is not UNSTATED:
        _warn_of_another_phase(t0, times, model.period, dt, name)
        return t0
    if times is not None:  # by the last row, to which a forecast is nearest
        return float(times[-1]) - (len(times) - 1) * as_positive(dt, "dt")
    with suppress(DataError):  # what is no array is told so where it is read
        if (ended := _by_end_of_fit(model, as_tensor(data.values, "x"), dt)) is not None:
            return ended
    warn(
        f"The model has a season, and nothing says when these data begin, so they are taken to begin at time 0. Pass "
        f"{option(name)}. The fitted record ended at {layer.initial_time:.10g}."
    )
    return 0.0


def _by_end_of_fit(model: Any, states: Tensor, dt: Any) -> float | None:
    """Return the time of the first of some states, if their last is the very one with which the fit ended."""
    layer = _layer(model)
    if layer.initial_state is None or layer.initial_time is None or not states.numel() or is_transformed(states):
        return None
    last = states[-1].detach().cpu().double().reshape(-1)
    same = last.numel() == model.dim and torch.allclose(last, layer.initial_state, rtol=1e-7, atol=0)
    return layer.initial_time - (len(states) - 1) * as_positive(dt, "dt") if same else None


def as_history(model: Any, history: Any, dt: float, u: Any, t0: Any) -> tuple[Any, Any, Any]:
    """Return a forecast's history ``(time, *batch, r)``, its inputs and its start. A list of runs becomes a batch."""
    u = inputs_in_order(model, u)
    runs = each_labelled(history) or ([Labelled(run) for run in history] if _is_runs_and_not_time(history) else None)
    if runs is None:
        return _one_history(model, labelled(history), dt, u, t0)
    each = [_own(given, len(runs), name) for given, name in ((u, "u"), (t0, "t0"))]
    parts = [_one_history(model, run, dt, inputs, start) for run, inputs, start in zip(runs, *each, strict=True)]
    states = [as_tensor(values, "history") for values, _, _ in parts]
    cuts = [len(run) - min(map(len, states)) for run in states]  # all end together
    starts = [
        float(as_tensor(calendar_times(start), "t0")) + cut * dt for (*_, start), cut in zip(parts, cuts, strict=True)
    ]
    if isinstance(u, list | tuple) and not isinstance(u, Labelled) and np.ndim(parts[0][1]):
        inputs = [as_tensor(own, "u") for _, own, _ in parts]
        series = [own[None] if own.shape == (model.inputs,) else own.reshape(len(own), -1) for own in inputs]
        u = torch.stack([own[cut * (len(own) > 1) :] for own, cut in zip(series, cuts, strict=True)], dim=1)
    batch = torch.stack([run.reshape(len(run), -1)[cut:] for run, cut in zip(states, cuts, strict=True)], dim=1)
    return batch, labelled(u).values, starts


def is_list_of_runs(x: Any) -> bool:
    return isinstance(x, list | tuple) and len(x) > 0 and getattr(x[0], "ndim", 0) > 1


def _one_history(model: Any, history: Labelled, dt: float, u: Any, t0: Any) -> tuple[Any, Any, Any]:
    history, inputs = history.in_order(model.names, source="history"), labelled(u)
    times = own_times(model, history)
    if times is not None and not _steps_by(times[-model.history_length :], dt):
        warn(
            f"The model takes its last {model.history_length} snapshots to be {dt:.6g} apart, but the times of history "
            "are not. Give it an unbroken past at that step."
        )
    history.warn_if_shifted(inputs)
    if (planned := own_times(model, inputs)) is not None and not _steps_by(planned[len(history.values) - 1 :], dt):
        warn(f"u is taken row by row, but its times beyond the history are not {dt:.6g} apart. Give one row a step.")
    return history.values, inputs.values, start_time(model, history, times, dt, t0)


def _is_runs_and_not_time(history: Any) -> bool:
    """Tell a list of runs ``(time, r)`` from a list of an ensemble's snapshots, by where the states change less."""
    if not is_list_of_runs(history) or history[0].ndim != 2:
        return False
    if len({len(run) for run in history}) > 1:
        return True
    states = torch.stack([as_tensor(run, "history").detach().double()[-64:] for run in history])
    across, along = (float(states.diff(dim=axis).abs().nanmean()) for axis in (0, 1))
    if 0 < along < across:
        return True
    warn(
        "history is a list, which was read as the snapshots of an ensemble in the order of time. If it holds runs, "
        "stack them along the second axis."
    )
    return False


def _own(given: Any, count: int, name: str) -> list[Any]:
    """Return each run's entry in a list beside a list. Anything else is shared by all."""
    listed = isinstance(given, list | tuple) and not isinstance(given, Labelled)
    if name == "u" and not (listed and np.ndim(labelled(given[0]).values)):
        return [given] * count
    if not listed and not getattr(given, "ndim", 0):
        return [given] * count
    if len(given) != count:
        raise DataError(f"history holds {count} runs but {name} holds {len(given)}. Give one {name} a run.")
    return list(given)


def _steps_by(times: Any, dt: float) -> bool:
    return bool((np.abs(np.diff(times) / dt - 1) < SAME_UNIT).all())


def _warn_of_another_step(times: list[Any], step: float, discrete_time: bool) -> None:
    """A discrete-time model refuses another step later on."""
    own = next((usual_step(each) for each in times if len(each) > 1), step)
    if abs(own / step - 1) > SAME_UNIT and not discrete_time:
        warn(
            f"The data's own step of {own:.6g} is used, and the model's is {step:.6g}. If only the units differ, pass "
            f"{option('dt', step)}."
        )


def _warn_of_another_phase(t0: Any, times: np.ndarray | None, period: float, dt: Any, name: str) -> None:
    if times is None or (stated := as_tensor(calendar_times(t0), name)).numel() != 1:
        return
    if abs((float(stated) - times[0] + period / 2) % period - period / 2) > as_positive(dt, "dt") / 2:
        warn(f"{name} is used, but the data's own times begin at {times[0]:.10g}, in another season. Leave it out.")


def _step(model: Any) -> float | None:
    return model.dt or _layer(model).dt


def _layer(model: Any) -> Any:
    """What a fit knew of its record is kept by the layer."""
    return getattr(model, "layer", model)

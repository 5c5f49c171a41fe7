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
from torch_spopinf.data.regular import JITTER, SKIPPED
from torch_spopinf.data.timeline import ROUNDED, Timeline, clock_from_zero, row_times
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
    x = parts if several else parts[0]
    u = inputs_in_order(model, u)
    step = _step(model)
    t = on_clock(model, t)
    if t is not None or step is None or (dt is None and not has_own_times(model, x)):
        return x, dt, t, u, t0
    times = [own_times(model, part, dt) for part in parts]
    if dt is None and not all(_steps_by(own, step) for own in times):
        if not model.discrete_time:  # which refuses another step later on
            longer = [own for own in times if own is not None and len(own) > 1]
            _warn_of_another_step(usual_step(longer[0]) if longer else step, step)
        return x, None, times if several else times[0], u, t0
    if dt is None:
        own = _even_step(model, parts[0])
        dt = step if own is None or model.discrete_time or abs(own / step - 1) < ROUNDED else own
    steps = dt if isinstance(dt, list | tuple) and len(dt) == len(parts) else [dt] * len(parts)
    if model.period is not None and (t0 is UNSTATED or not several):
        starts = [start_time(model, *each, t0, name) for each in zip(parts, times, steps, strict=True)]
        return x, dt, None, u, starts if several else starts[0]
    return x, dt, None, u, on_clock(model, t0)


def step_in_model_time(model: Any, step: float, dated: bool) -> float:
    """Return the `step` between some data's stamps in the model's time, with a warning if it is not the model's own.

    Dates have a place in that time only if the model was fitted to dates, and plain numbers only if it was not.
    Otherwise each row is taken as one step of the model.
    """
    clock = clock_of(model)
    own = _step(model)
    if own is None:
        return step
    if clock.dated != dated:
        if not 1 / SKIPPED < step / own < SKIPPED:
            warn(
                f"The rows are {step:.6g}{' days' if dated else ''} apart, and the model's step is {own:.6g}. Each row "
                f"is taken as one such step. If both have the same unit, pass {option('dt', step)}."
            )
            return own
        return step  # the model's is a mean, which gaps lengthen
    step = clock.scale * step
    if model.discrete_time and abs(step / own - 1) > SAME_UNIT:
        raise DataError(
            f"The rows are {step:.6g} apart, and the model's step is {own:.6g}. A memory takes no other. If only the "
            f"units differ, pass {option('dt', own)}."
        )
    _warn_of_another_step(step, own)
    return step


def on_calendar_of(model: Any, timeline: Timeline, dt: float | None) -> Timeline:
    """Return the timeline by weekdays if it holds only those, unless the model counts the weekends.

    A fit that counted them has a mean step of about 7/5 days. A stated `dt` is the step between weekdays.
    """
    weekly = timeline.by_weekdays()
    own = _step(model)
    if dt is not None or not weekly.weekdays:
        return weekly
    if own is None or clock_of(model).dated or 1 + JITTER < own < SKIPPED:
        return timeline
    warn(f"There are only weekdays, so Monday is taken as one step after Friday. Pass {option('dt', own)} to confirm.")
    return weekly


def times_of_rows(model: Any, data: Labelled, dt: float | None, t0: Any, name: str = "t0") -> Tensor:
    """Return the model's time at each row of data that are `dt` apart, or uneven if that is None."""
    rows = len(data.values)
    own = own_times(model, data, dt)
    # A model of an earlier release does not say how it took its stamps, so they count from their own zero.
    unknown = getattr(_layer(model), "clock", None) is None
    if data.stamps is not None and (own is not None or unknown or model.period is None):
        clock = clock_from_zero(data.stamps, dt) if own is None or unknown else clock_of(model)
        return row_times(data.stamps, clock, rows, dt or 0.0, None if t0 is UNSTATED else t0)
    step = dt or _step(model) or 0.0
    return row_times(None, None, rows, step, start_time(model, data, None, step, t0, name))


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
    steps = np.diff(numbers)
    clock = clock_of(model)
    if len(steps) and (steps < 0).all():
        raise DataError("The times of the data run backwards. Sort the rows, so that the latest comes last.")
    if clock.dated != data.stamps.dated or not np.isfinite(numbers).all() or (steps <= 0).any():
        return None
    stated = isinstance(dt, float | int) and len(steps)
    return None if stated and abs(clock.scale * usual_step(numbers) / dt - 1) > SAME_UNIT else clock.times(data.stamps)


def clock_of(model: Any) -> Clock:
    """Return that of the fitted record. Without one, numbers are the model's own time and dates have no place."""
    return Clock(*getattr(_layer(model), "clock", None) or ())


def step_without_a_clock(model: Any, x: Any) -> float | None:
    """Return the step of data whose stamps, if they have any, have no place in the model's time."""
    if model.dt is None:
        return None
    return _even_step(model, (each_labelled(x) or [labelled(x)])[0]) or model.dt


def _even_step(model: Any, data: Labelled) -> float | None:
    """Return the step of the data's stamps in the model's time. None if they have none, or are uneven."""
    if data.stamps is None:
        return None
    step = on_calendar_of(model, Timeline.of(data.stamps), None).even_step()
    return None if step is None else step_in_model_time(model, step, data.stamps.dated)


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
    is_a_list = isinstance(x, list | tuple) and not isinstance(x, Labelled)
    return is_a_list and len(x) > 0 and getattr(x[0], "ndim", 0) > 1


def _one_history(model: Any, history: Labelled, dt: float, u: Any, t0: Any) -> tuple[Any, Any, Any]:
    history = history.in_order(model.names, source="history")
    inputs = labelled(u)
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


def _warn_of_another_step(own: float, step: float) -> None:
    """Warn if data are taken at their `own` step, and that is not the model's."""
    if abs(own / step - 1) > SAME_UNIT:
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

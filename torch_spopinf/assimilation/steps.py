"""Putting the rows of a record on a model's steps. Their times may skip steps, and may miss them by a little."""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_spopinf._limits import require_memory
from torch_spopinf.data.clock import Clock
from torch_spopinf.data.labels import Stamps
from torch_spopinf.data.regular import SKIPPED
from torch_spopinf.data.timeline import ROUNDED
from torch_spopinf.data.times import calendar_times
from torch_spopinf.errors import DataError, option
from torch_spopinf.nn.calls.matching import SAME_UNIT, UNSTATED, clock_of
from torch_spopinf.nn.models.model import Model
from torch_spopinf.nn.models.protocol import schedule_for
from torch_spopinf.structure.signals import Drive

ADRIFT = 0.2  # of a step, by which a stamp may miss it unless the user asks for rounding. Calendar months miss by 0.1.
FREQUENT = 0.1  # the quantile of the times between one sensor's readings that stands for how often the sensors log
_UNSORTED = "The times of y do not rise from each row to the next. Sort the rows, and stamp each one."


class Steps(NamedTuple):
    """Where the rows of a record lie among the filter's steps. Several rows may share a step."""

    dt: float  # in the model's time
    rows: Tensor  # the step of each row, from 0
    clock: Clock | None = None  # this and the rest only if the rows have stamps
    origin: float = 0.0  # the stamp of step 0
    spacing: float = 1.0  # the stamps' change in one step
    moved: float = 0.0  # the furthest that a row was moved, in steps

    def stamps(self, count: int) -> np.ndarray:
        return self.origin + self.spacing * np.arange(count)


def steps_of(model: Model, stamps: Stamps | None, seen: Tensor, dt: float | None, t0: Any) -> Steps:
    """Return the steps for rows with these stamps, in which the sensors have `seen` something, ``(rows, p)``.

    The step is the longest multiple of the model's that the readings share, or else their own usual spacing. A given
    `dt` is that spacing in the model's time. If the readings have no spacing, they are rounded to `dt`.
    """
    if stamps is None:
        return Steps(schedule_for(model, 1, dt).step, torch.arange(len(seen)))
    times, clock = stamps.numbers(), clock_of(model)
    if not (np.diff(times) >= 0).all():
        raise DataError(_UNSORTED)
    is_comparable = model.dt is not None and clock.dated == stamps.dated
    unit = (dt or model.dt or 1.0) / clock.scale if is_comparable else None  # one step of the model, in stamps
    if times[0] == times[-1]:
        step = schedule_for(model, 1, dt).step
        at_start = torch.zeros(len(times), dtype=torch.int64)
        return Steps(step, at_start, clock if is_comparable else None, times[0], step / clock.scale)
    between_readings = _reading_gaps(times, seen.cpu().numpy())
    grid = _regular_grid(times, float(np.quantile(between_readings, FREQUENT)), unit)
    if grid is None:
        scale = clock.scale if is_comparable else 1.0
        grid = _rounded_grid(times, float(np.median(between_readings)), dt, scale)
    rows, spacing = grid
    origin = float(np.median(times - spacing * rows))
    if not is_comparable or abs(clock.scale * spacing / (dt or np.nan) - 1) > SAME_UNIT:
        scale = (dt or model.dt or spacing) / spacing
        clock = Clock(0.0 if t0 is UNSTATED else float(calendar_times(t0)) - scale * origin, scale, stamps.dated)
    step = dt or clock.scale * spacing
    if model.dt and not dt and abs(step / model.dt - 1) < SAME_UNIT:
        step = model.dt
    elif model.dt and not dt and model.discrete_time:
        rows, spacing, step = _at_own_step(rows, spacing, step, model.dt)
    moved = float(np.abs((times - origin) / spacing - rows).max())
    return Steps(schedule_for(model, 1, step).step, torch.from_numpy(rows).long(), clock, origin, spacing, moved)


def steps_after(earlier: Steps, stamps: Stamps | None, count: int) -> Steps:
    """Return the steps of a record that goes on at the step of an `earlier` one."""
    if stamps is None or earlier.clock is None or earlier.clock.dated != stamps.dated:
        if stamps is not None and stamps.has_gaps():
            raise DataError("y has uneven times, but the earlier analysis had none like them. Give a row each step.")
        return Steps(earlier.dt, torch.arange(count))
    places = (stamps.numbers() - earlier.origin) / earlier.spacing
    rows = places.round()
    if not (np.diff(places) >= 0).all():
        raise DataError(_UNSORTED)
    moved = float(np.abs(places - rows).max())
    if moved > ADRIFT >= earlier.moved:
        raise DataError(
            f"The times of y miss the steps of the earlier analysis by up to {moved:.2f} of a step. Round them to "
            f"those steps, or filter the whole record with a shorter {option('dt')}."
        )
    origin = earlier.origin + earlier.spacing * rows[0]
    moved = max(moved, earlier.moved * (earlier.moved > ADRIFT))  # rounding that was asked for goes on
    return earlier._replace(rows=torch.from_numpy(rows - rows[0]).long(), origin=origin, moved=moved)


def on_every_step(values: Tensor, drive: Drive, rows: Tensor) -> tuple[Tensor, Drive]:
    """Fill the skipped steps with NaN, and average a sensor's readings in one step. An input holds until its next."""
    count, width = int(rows[-1]) + 1, values.shape[1]
    require_memory(24.0 * count * width, "This record, at every step,", "Cut out its longest gaps.", values.device)
    if drive.inputs is not None:
        latest = torch.searchsorted(rows, torch.arange(count, device=rows.device), right=True) - 1
        drive = drive._replace(inputs=drive.inputs[latest])
    sums = values.new_zeros(count, width).index_add(0, rows, values.nan_to_num())
    readings = values.new_zeros(count, width).index_add(0, rows, values.isfinite().to(values))
    return (sums / readings.clamp(min=1)).where(readings > 0, torch.nan), drive


def _reading_gaps(times: np.ndarray, seen: np.ndarray) -> np.ndarray:
    """Return the times from each reading to the same sensor's next, or between the rows if no sensor has two."""
    sensors, rows = np.nonzero(seen.T)
    gaps = np.diff(times[rows])[np.diff(sensors) == 0]
    gaps = gaps if gaps.any() else np.diff(times)
    return gaps[gaps > 0]


def _regular_grid(times: np.ndarray, logging_gap: float, unit: float | None) -> tuple[np.ndarray, float] | None:
    """Return the step of each row and the stamps' spacing, or None if the stamps are near no regular steps."""
    # Sensors that log seconds apart, once an hour, make one moment of each hour.
    pause = np.average(np.diff(times), weights=np.diff(times))  # the gap in which a random instant lies
    begins_a_moment = np.append(True, np.diff(times) > ADRIFT * min(logging_gap, unit or pause))
    moments = times[begins_a_moment]
    gaps = np.diff(moments)
    if not len(gaps):
        return None
    usual = gaps.min()
    for _ in range(2):  # the shortest gap is too short if the stamps jitter
        usual = gaps[gaps < SKIPPED * usual].mean()
    trials = [usual]
    if unit and (multiples := np.round(gaps / unit)).all():
        shared = unit * np.gcd.reduce(multiples.astype(np.int64))
        is_exact = np.abs(gaps / unit - multiples).max() < ROUNDED
        trials = [shared] if is_exact else [usual, shared]
    for trial in trials:
        steps = np.append(0, np.round(gaps / trial).clip(min=1).cumsum())
        half = len(steps) // 2
        spacing = float(np.median((moments[half:] - moments[:-half]) / (steps[half:] - steps[:-half])))
        spacing = float(trial) if abs(spacing / trial - 1) < 1e-9 else spacing
        misses = moments / spacing - steps
        # A clock that wanders misses the steps by more and more, while each gap is still right.
        if min(np.abs(misses - np.median(misses)).max(), np.abs(np.diff(misses)).max()) <= ADRIFT:
            return steps[begins_a_moment.cumsum() - 1], spacing
    return None


def _rounded_grid(times: np.ndarray, usual_gap: float, dt: float | None, scale: float) -> tuple[np.ndarray, float]:
    """Round irregular times to steps of `dt`. The model's time is `scale` times that of the stamps."""
    suggestion = option("dt", float(f"{ADRIFT * scale * usual_gap:.1g}"))
    if dt is None:
        raise DataError(
            f"The times of y are not whole steps apart: a sensor's readings are {scale * usual_gap:.3g} apart on "
            f"average, and irregular. Pass a short step, such as {suggestion}, to move each to the nearest step."
        )
    if dt > SKIPPED * scale * usual_gap:
        raise DataError(
            f"The times of y are irregular, and about {scale * usual_gap:.3g} apart. Rounding them to steps of {dt:g} "
            f"would move them too far. Pass a shorter step, such as {suggestion}."
        )
    return np.round((times - times[0]) * scale / dt), dt / scale


def _at_own_step(rows: np.ndarray, spacing: float, step: float, own: float) -> tuple[np.ndarray, float, float]:
    """Return the rows, the spacing and the step for a discrete-time model, which takes several steps of its `own`."""
    parts = round(step / own)
    if parts < 1 or abs(step / own - parts) > ADRIFT:
        raise DataError(
            f"The times of y are {step:.6g} apart, which are not whole steps of the model's {own:.6g}. A memory takes "
            "no other step, so average or interpolate the readings to that one."
        )
    return parts * rows, spacing / parts, own

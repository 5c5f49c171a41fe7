"""Putting the rows of a record on a model's steps, where its times skip some."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_spopinf._limits import require_memory
from torch_spopinf.data.clock import Clock
from torch_spopinf.data.labels import Labelled
from torch_spopinf.data.regular import SKIPPED
from torch_spopinf.data.times import calendar_times
from torch_spopinf.errors import DataError
from torch_spopinf.nn.calls.matching import SAME_UNIT, UNSTATED, clock_of
from torch_spopinf.nn.models.model import Model
from torch_spopinf.nn.models.protocol import schedule_for
from torch_spopinf.structure.signals import Drive

ADRIFT = 0.2  # of a step, by which a stamp may miss it: calendar months do by a tenth
ROUNDED = 0.01  # likewise, for a stamp that is taken to be on it but for rounding


def steps_of(model: Model, data: Labelled, dt: float | None, t0: Any, count: int) -> tuple[float, Tensor, Clock | None]:
    """Return the step, the step at which each row is, and the clock of any stamps. Those may skip steps."""
    if data.stamps is None or count < 2:
        return schedule_for(model, 1, dt).step, torch.arange(count), None
    gaps = np.diff(numbers := data.stamps.numbers())
    if not (gaps > 0).all():
        raise DataError("The times of y do not rise from each row to the next. Sort the rows, and merge any repeats.")
    clock = clock_of(model)
    comparable = model.dt is not None and clock.dated == data.stamps.dated
    shortest = _common_step(gaps, (dt or model.dt or 1.0) / clock.scale if comparable else None)
    if not comparable or abs(clock.scale * shortest / (dt or np.nan) - 1) > SAME_UNIT:
        scale = (dt or model.dt or shortest) / shortest
        clock = Clock(
            0.0 if t0 is UNSTATED else float(calendar_times(t0)) - scale * numbers[0], scale, data.stamps.dated
        )
    step = dt or clock.scale * shortest
    if model.dt and not dt and (model.discrete_time or abs(step / model.dt - 1) < SAME_UNIT):
        step = model.dt
    steps = clock.scale * gaps / schedule_for(model, 1, step).step
    if (np.abs(steps - steps.round().clip(min=1)) > ADRIFT).any():
        raise DataError(f"The times of y are not whole steps of {shortest:.6g} apart. Round them to one step.")
    return step, torch.from_numpy(np.append(0, steps.round().cumsum())).long(), clock


def _common_step(gaps: np.ndarray, unit: float | None) -> float:
    """Return the longest of which all the gaps are multiples, if they are of a `unit`. Otherwise the shortest gap."""
    if unit and (counts := np.round(gaps / unit)).all() and np.abs(gaps / unit - counts).max() < ROUNDED:
        return unit * int(np.gcd.reduce(counts.astype(np.int64)))
    return float(gaps[gaps < SKIPPED * gaps.min()].mean())


def on_every_step(values: Tensor, drive: Drive, rows: Tensor) -> tuple[Tensor, Drive]:
    """Fill the skipped steps with NaN. An input holds until its next row."""
    count, width = int(rows[-1]) + 1, values.shape[1]
    require_memory(8.0 * count * width, "This record, at every step,", "Cut out its longest gaps.", values.device)
    if drive.inputs is not None:
        latest = torch.searchsorted(rows, torch.arange(count, device=rows.device), right=True) - 1
        drive = drive._replace(inputs=drive.inputs[latest])
    return values.new_full((count, width), torch.nan).index_put((rows,), values), drive

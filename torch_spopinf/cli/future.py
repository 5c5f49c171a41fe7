"""The inputs that drive a run beyond the end of a record."""

from argparse import Namespace
from datetime import timedelta
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from torch_spopinf.cli.driving import read_inputs
from torch_spopinf.cli.inputs import read_file
from torch_spopinf.cli.matching import time_columns
from torch_spopinf.cli.observations import StatesInFile
from torch_spopinf.cli.outcome import counted
from torch_spopinf.data.labels import labelled
from torch_spopinf.data.readers import Series
from torch_spopinf.data.timeline import Timeline
from torch_spopinf.errors import DataError, SPOpInfError, quietly, warn
from torch_spopinf.nn.calls.matching import SAME_UNIT, own_times
from torch_spopinf.nn.models.model import Model

_TEXT_OPTIONS = ("delimiter", "decimal", "encoding", "missing")  # those that a second file shares with the first


def future_inputs(
    model: Model, arguments: Namespace, rows: int, step: float, past: StatesInFile | None = None
) -> Tensor | None:
    """Return so many rows ``(rows, m)`` from the flags, or None for a model without inputs.

    A file's own stamps must be a `step` apart, and follow on from those of any `past`.
    """
    path, values = arguments.future_inputs, arguments.input_values
    if not model.inputs:
        if path or values:
            raise SPOpInfError(f"{arguments.model} has no inputs. Leave out --future-inputs and --input-values.")
        return None
    if path is not None:
        return _from_file(model, path, arguments, rows, step, past)
    if values is None and rows:
        raise DataError(
            f"The model needs {counted(rows, 'more row')} of its {counted(model.inputs, 'input')}. "
            "Give them as --future-inputs FILE, or hold them constant with --input-values."
        )
    if values is not None and len(values) != model.inputs:
        raise SPOpInfError(
            f"--input-values has {counted(len(values), 'value')}, and the model {counted(model.inputs, 'input')}."
        )
    return torch.tensor(values or [0.0] * model.inputs, dtype=torch.float64).expand(rows, -1)


def _from_file(
    model: Model, path: Path, arguments: Namespace, rows: int, step: float, past: StatesInFile | None
) -> Tensor:
    series = _read(model, path, {name: getattr(arguments, name) for name in _TEXT_OPTIONS if name in arguments})
    if series.states.shape[1:] != (model.inputs,):
        raise DataError(
            f"{path} has shape {tuple(series.states.shape)}, but the model takes {counted(model.inputs, 'input')}. "
            "Give one column an input, and one row a step."
        )
    first = 0 if series.times is None or not rows else _first_row(series, path, rows, step, past)
    if "start" in arguments and model.period is not None:  # a simulation
        _warn_of_another_start(model, series, path, step, arguments.t0)
    inputs = series.states[first : first + rows].double()
    if len(inputs) < rows:
        raise DataError(f"{path} has {counted(len(inputs), 'row')} of inputs, and the run takes {rows}. Lower --steps.")
    for row, column in (~inputs.isfinite()).nonzero()[:1].tolist():
        name = model.signals.labels(model.input_names)[column]
        raise DataError(f"The input {name} is missing at {series.places.of(first + row)} of {path}. Fill it in.")
    return inputs


def _read(model: Model, path: Path, options: dict) -> Series:
    """Take the inputs by their names where the file has any, and otherwise all its columns."""
    try:
        with quietly():
            whole = read_file(path, options)
        if whole.times is None and whole.states.ndim == 2 and whole.states.shape[1] > model.inputs:
            options = options | {"time_column": time_columns(whole, model.input_names or [])}
        if not (whole.names and model.input_names):
            return read_file(path, options)
    except DataError:  # such as a file of several variables, among which the names choose
        if not model.input_names:
            raise
    return read_inputs(path, model.input_names, options)[0]


def _first_row(series: Series, path: Path, rows: int, step: float, past: StatesInFile | None) -> int:
    """Return the row of a stamped file at which the run's `rows` begin, if they follow each other there."""
    assert series.times is not None
    times = series.times.numpy()
    if past is not None and (series.epoch is None) == (past.timeline.epoch is None):
        shift = (
            0.0
            if series.epoch is None or past.timeline.epoch is None
            else (series.epoch - past.timeline.epoch) / timedelta(days=1)
        )
        wanted = past.timeline.continued(len(past.states) - 1, rows, step)[1:]
        for first in np.flatnonzero(np.abs(times + shift - wanted[0]) < step / 4)[:1].tolist():
            found = times[first : first + rows] + shift
            _require_steps(np.abs(found - wanted[: len(found)]) < step / 4, first, series, path)
            return first
        if series.epoch is not None or times[0] > step:  # numbers from zero may count from the forecast's start
            raise DataError(
                f"{path} has no row for the step after the record's last. Make its times follow on from those."
            )
    if past is not None:
        warn(f"The times of {path} do not follow on from the record's, so its first row is taken as the next step.")
    steps = np.diff(Timeline(times, epoch=series.epoch).by_weekdays().evened().numpy()[:rows])
    usual = step if series.epoch is None or not len(steps) else steps.min()  # the model need not count in days
    _require_steps(np.abs(steps / usual - 1) < SAME_UNIT, 1, series, path)
    return 0


def _warn_of_another_start(model: Model, series: Series, path: Path, step: float, t0: float | None) -> None:
    times, began = own_times(model, labelled(series)), model.initial_time if t0 is None else t0
    if times is not None and began is not None and abs(times[0] - began) > step / 2:
        warn(f"{path} is taken from its first row, at time {times[0]:.10g}, but the run begins at {began:.10g}.")


def _require_steps(right: np.ndarray, first: int, series: Series, path: Path) -> None:
    for row in np.flatnonzero(~right)[:1].tolist():
        raise DataError(
            f"The time at {series.places.of(first + row)} of {path} is not one step of the run after the one before. "
            "Give one row a step, with no gap."
        )

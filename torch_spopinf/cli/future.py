"""The inputs that drive a run beyond the end of a record."""

from argparse import Namespace
from pathlib import Path

import torch
from torch import Tensor

from torch_spopinf.cli.driving import model_times, read_inputs
from torch_spopinf.cli.inputs import read_file
from torch_spopinf.cli.outcome import counted
from torch_spopinf.data.readers import Series
from torch_spopinf.errors import DataError, SPOpInfError
from torch_spopinf.nn.models.model import Model

_TEXT_OPTIONS = ("delimiter", "decimal", "encoding", "missing")  # those that a second file shares with the first


def future_inputs(
    model: Model, arguments: Namespace, rows: int, after: tuple[float, float] | None = None
) -> Tensor | None:
    """Return so many rows ``(rows, m)`` from the flags, or None for a model without inputs.

    `after` is the time of the row before them and the step, which a file with stamps is checked against.
    """
    path, values = arguments.future_inputs, arguments.input_values
    if not model.inputs:
        if path or values:
            raise SPOpInfError(f"{arguments.model} has no inputs. Leave out --future-inputs and --input-values.")
        return None
    if path is not None:
        return _from_file(model, path, arguments, rows, after)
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


def _from_file(model: Model, path: Path, arguments: Namespace, rows: int, after: tuple[float, float] | None) -> Tensor:
    series = _read(model, path, {name: getattr(arguments, name) for name in _TEXT_OPTIONS if name in arguments})
    if series.states.shape[1:] != (model.inputs,):
        raise DataError(
            f"{path} has shape {tuple(series.states.shape)}, but the model takes {counted(model.inputs, 'input')}. "
            "Give one column an input, and one row a step."
        )
    first = 0 if after is None or series.epoch is None else _first_row(series, path, *after)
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
        whole = read_file(path, options)
        if not (whole.names and model.input_names):
            return whole
    except DataError:  # such as a file of several variables, among which the names choose
        if not model.input_names:
            raise
    return read_inputs(path, model.input_names, options)[0]


def _first_row(series: Series, path: Path, last: float, dt: float) -> int:
    """Return the row of a dated file that comes one step after the time `last`."""
    steps = (model_times(series, dt, None) - last) / dt
    for row in ((steps - 1).abs() < 0.5).nonzero()[:1, 0].tolist():
        return row
    raise DataError(f"{path} has no row for the step after the record's last. Make its dates follow on from those.")

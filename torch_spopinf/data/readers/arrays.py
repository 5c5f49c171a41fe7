"""From a file's named arrays to states, times and names."""

import math
from dataclasses import dataclass

import numpy as np

from torch_spopinf._limits import require_memory
from torch_spopinf.data.readers.dates import Stamps, as_dates, numeric_times, parse_dates
from torch_spopinf.data.readers.formats import Variable
from torch_spopinf.data.readers.selection import Selection, as_keys, chosen_names, listing, plain, select
from torch_spopinf.errors import DataError, warn

_TIME_NAMES = ("time", "times", "t", "tt", "ts", "tspan", "date", "dates")
_TRANSPOSE = "transpose=True (--transpose)"


@dataclass(frozen=True)
class Arrays:
    """The NumPy form of a `Series`."""

    states: np.ndarray
    times: Stamps | None
    names: list[str] | None
    variable_sizes: list[int] | None = None


def read_arrays(
    stored: list[Variable],
    variables: Selection | None,
    columns: Selection | None,
    time_column: Selection | None,
    transpose: bool,
    date_format: str | None,
) -> Arrays:
    """Join the chosen variables, time first. `time_column` names a variable, or else columns of the result."""
    names = [plain(variable.name) for variable in stored]
    if variables is None and columns is not None and _names_any(columns, names):
        variables, columns = columns, None
    clocks = None
    if time_column is not None and _names_any(time_column, names):
        clocks, time_column = [stored[i] for i in select(time_column, names, len(names), "variable")], None
    chosen = _choose(stored, variables, clocks)
    arrays = _join(chosen, transpose)
    if time_column is not None:
        times = None
    elif clocks:
        times = _stated_times(clocks, arrays.states.shape, date_format)
    else:
        times = _evident_times([v for v in stored if v not in chosen], arrays.states.shape, date_format)
    if columns is None and time_column is None:
        return Arrays(arrays.states, times, arrays.names, arrays.variable_sizes)

    width = arrays.states.shape[-1]
    stamps = [] if time_column is None else select(time_column, arrays.names, width)
    if stamps and arrays.states.ndim > 2:
        raise DataError(f"An array of shape {arrays.states.shape} has no time column. Name a time variable instead.")
    if stamps:
        times = numeric_times(arrays.states[:, stamps].astype(np.float64))
    keep = [i for i in range(width) if i not in stamps] if columns is None else select(columns, arrays.names, width)
    if not keep:
        raise DataError("It has no column of numbers beside the time.")
    adjacent = keep == list(range(keep[0], keep[-1] + 1))  # a slice leaves a mapped file mapped
    states = arrays.states[..., keep[0] : keep[-1] + 1] if adjacent else arrays.states[..., keep]
    return Arrays(states, times, chosen_names(arrays.names, keep))


def _names_any(selection: Selection, names: list[str]) -> bool:
    words = {plain(word).casefold() for key in as_keys(selection) if isinstance(key, str) for word in key.split(",")}
    return any(name.casefold() in words for name in names)


def _choose(stored: list[Variable], variables: Selection | None, clocks: list[Variable] | None) -> list[Variable]:
    if not stored:
        raise DataError("It holds no array of numbers. Pickled objects, cell arrays and tables are never opened.")
    if variables is not None:
        try:
            return [stored[i] for i in select(variables, [plain(v.name) for v in stored], len(stored), "variable")]
        except DataError as error:
            raise DataError(f"{str(error).split(' Choose from')[0]} It holds {_catalogue(stored)}.") from None
    candidates = [v for v in stored if math.prod(v.shape) > 1 and not v.auxiliary and v not in (clocks or [])]
    candidates = [v for v in candidates if not _may_be_time(v)] or candidates
    if len(candidates) == 1 or len(stored) == 1:
        return candidates or stored
    series = [plain(v.name) for v in candidates if v.shape == candidates[0].shape and v.time_axis is not None]
    example = f"--variables {','.join(series)}" if 1 < len(series) <= 30 else "--variables"
    raise DataError(f"It holds {_catalogue(stored)}. Choose among them with variables= ({example}).")


def _catalogue(stored: list[Variable]) -> str:
    return listing([f"{plain(variable.name)} {variable.shape}".strip() for variable in stored])


def _may_be_time(variable: Variable) -> bool:
    name = variable.name.replace("/", ".").rpartition(".")[2]
    named = name != "T" and name.lower() in _TIME_NAMES  # T is as often a temperature
    return variable.is_time or (named and sum(length > 1 for length in variable.shape) == 1)


def _load(variable: Variable) -> np.ndarray:
    if not variable.mapped:
        remedy = "Save a part of it, or save it as .npy, which is read in chunks."
        require_memory(8.0 * math.prod(variable.shape), f"Reading {variable.name} {variable.shape}", remedy)
    return variable.load()


def _time_first(variable: Variable, transpose: bool) -> np.ndarray:
    """Load a variable as ``(time, ...)``, with at least two axes."""
    values, name = _load(variable), plain(variable.name) or "The array"
    if values.dtype.kind == "c" or values.dtype.names == ("real", "imag"):
        raise DataError(f"{name} is complex. Save its real and imaginary parts as separate variables.")
    if values.dtype.kind not in "fiub" or values.size == 0 or values.ndim == 0:
        raise DataError(f"{name} has type {values.dtype} and shape {values.shape}. Choose a series of numbers.")
    if values.ndim == 1 or (values.ndim == 2 and 1 in values.shape and variable.time_axis is None):
        return values.reshape(-1, 1)
    if transpose and variable.time_axis not in (None, values.ndim - 1):
        raise DataError(f"The file declares time as axis {variable.time_axis} of {name}. Leave out {_TRANSPOSE}.")
    return np.moveaxis(values, -1 if transpose else variable.time_axis or 0, 0)


def _join(chosen: list[Variable], transpose: bool) -> Arrays:
    if len(chosen) > 1:
        size = 16.0 * sum(math.prod(variable.shape) for variable in chosen)
        require_memory(size, "Joining these variables", "Choose fewer, or save them as one .npy file.")
    parts = [_time_first(variable, transpose) for variable in chosen]
    sizes = [math.prod(part.shape[1:]) for part in parts]
    labels = [plain(variable.name) for variable in chosen]
    if len(parts) == 1:
        return Arrays(parts[0], None, labels if labels[0] and parts[0].shape[1:] == (1,) else None)
    if len({len(part) for part in parts}) > 1:
        raise DataError(f"{_catalogue(chosen)} differ in length. Choose variables of one length, or try {_TRANSPOSE}.")
    if parts[0].ndim > 2 and len({part.shape for part in parts}) == 1:
        return Arrays(np.stack(parts, axis=1), None, None, sizes)
    names = [
        name if size == 1 else f"{name}_{i}" for name, size in zip(labels, sizes, strict=True) for i in range(size)
    ]
    return Arrays(np.concatenate([part.reshape(len(part), -1) for part in parts], axis=1), None, names, sizes)


def _stated_times(clocks: list[Variable], shape: tuple[int, ...], date_format: str | None) -> Stamps:
    for clock in clocks:
        if math.prod(clock.shape) != shape[0] or max(clock.shape, default=1) != shape[0]:
            hint = f"Try {_TRANSPOSE}" if math.prod(clock.shape) == shape[-1] else "Choose another time variable"
            raise DataError(f"{_catalogue([clock])} does not match the first axis of the states {shape}. {hint}.")
    stamps = np.column_stack([_load(clock).ravel() for clock in clocks])
    if stamps.dtype.kind == "M":
        return as_dates((stamps[:, 0].astype("M8[us]") - np.datetime64(0, "us")) / np.timedelta64(1, "D"))
    if stamps.dtype.kind == "m":
        return Stamps(stamps[:, 0] / np.timedelta64(1, "D"), "days")
    if stamps.dtype.kind in "OSU":
        return parse_dates([" ".join(row) for row in stamps.astype(str)], date_format)
    if stamps.dtype.kind not in "fiu":
        raise DataError(f"The time has type {stamps.dtype}. Choose real numbers or dates.")
    times = numeric_times(stamps.astype(np.float64))
    return times if times.unit else Stamps(times.values, clocks[0].time_unit, clocks[0].epoch)


def _evident_times(others: list[Variable], shape: tuple[int, ...], date_format: str | None) -> Stamps | None:
    """Return the file's own time stamps, where exactly one variable is evidently that."""
    clocks = [variable for variable in others if _may_be_time(variable)]
    matching = [clock for clock in clocks if math.prod(clock.shape) == shape[0]]
    if len(matching) > 1:
        matching = [clock for clock in matching if clock.name.lower() == "time"]
    if len(matching) == 1:
        return _stated_times(matching, shape, date_format)
    if across := [clock for clock in clocks if math.prod(clock.shape) == shape[-1] != shape[0]]:
        warn(f"{_catalogue(across)} matches the last axis of the states {shape}. If that is time, use {_TRANSPOSE}.")
    return None

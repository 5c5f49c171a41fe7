"""From a file's named arrays to states, times and names."""

import math
from dataclasses import replace

import numpy as np

from torch_spopinf._limits import require_memory
from torch_spopinf.data.axes import is_channel_name
from torch_spopinf.data.grid import Coordinate, Grid, Quantity, descriptive
from torch_spopinf.data.readers.cf import civil_clock, declared_times, declares_time, is_time_name
from torch_spopinf.data.readers.dates import ParsedTimes, numeric_times, stamps_of
from torch_spopinf.data.readers.dimensions import (
    member_dimension,
    members_in_turn,
    refuse_group_for_each_step,
    warn_if_samples_come_first,
    with_axes,
)
from torch_spopinf.data.readers.formats import Variable
from torch_spopinf.data.readers.request import Request
from torch_spopinf.data.readers.selection import Selection, as_keys, chosen_names, listing, plain, select
from torch_spopinf.data.readers.series import Arrays
from torch_spopinf.errors import DataError, reader_option, warn

_ROUND_OFF = 1e-6  # of the real part's range: what Fourier transforms leave, even in single precision


def read_arrays(stored: list[Variable], request: Request) -> Arrays:
    """Join the chosen variables, time first. The time and the member are variables, or else columns of the result."""
    variables, columns = request.variables, request.columns
    if variables is None and _named(columns, stored):
        variables, columns = columns, None
    clocks, labels = _named(request.time_column, stored), _named(request.member_column, stored)
    chosen = _choose(stored, variables, clocks + labels)
    stored = [variable for variable in stored if variable not in chosen]
    if request.axes is not None:
        chosen = [with_axes(variable, request.axes) for variable in chosen]
    wants_members = request.find_members or request.axes is not None or request.member_column is not None
    if wants_members and (dimension := member_dimension(chosen, request.member_column)):
        return _read_members(stored, chosen, dimension, replace(request, columns=columns))
    return _read_chosen(stored, chosen, replace(request, columns=columns), clocks, labels)


def _read_members(stored: list[Variable], chosen: list[Variable], dimension: str, request: Request) -> Arrays:
    """Return the rows of one member after another, each with the same times."""
    first, clocks = chosen[0], _named(request.time_column, stored)
    assert first.time_axis is not None
    count, shape = first.shape[first.dimensions.index(dimension)], (first.shape[first.time_axis],)
    if clocks:
        times: ParsedTimes | None = _stated_times(clocks, shape, request.date_format)
    else:
        times = _evident_times(stored, chosen, shape, request.date_format)
    in_turn = [members_in_turn(variable, dimension) for variable in chosen]
    arrays = _join(in_turn, request.transpose)
    times = None if times is None else times._replace(values=np.tile(times.values, count))
    arrays = replace(arrays, times=times, members=np.arange(count).repeat(shape[0]))
    arrays = replace(arrays, names=_state_labels(stored, in_turn) or arrays.names)
    if request.columns is None:
        return replace(arrays, grid=_grid(stored, in_turn, arrays))
    return _split_columns(arrays, request.columns, None, None)


def _read_chosen(
    stored: list[Variable], chosen: list[Variable], request: Request, clocks: list[Variable], labels: list[Variable]
) -> Arrays:
    columns = request.columns
    if request.layout == "snapshots":
        chosen = [_as_one_step(variable) for variable in chosen]
    arrays = _join(chosen, request.transpose)
    arrays = replace(arrays, names=_state_labels(stored, chosen) or arrays.names)
    if len(chosen) == 1 and chosen[0].time_axis is None and not request.transpose:
        warn_if_samples_come_first(arrays.states)
        _warn_if_square(arrays.states.shape, stored)
    if chosen[0].time_axis is None and len(chosen[0].dimensions) > 1:
        arrays = replace(arrays, first_axis=chosen[0].dimensions[-1 if request.transpose else 0])
    if clocks:
        arrays = replace(arrays, times=_stated_times(clocks, arrays.states.shape, request.date_format))
    elif request.time_column is None:
        arrays = replace(arrays, times=_evident_times(stored, chosen, arrays.states.shape, request.date_format))
    if labels:
        arrays = replace(arrays, members=_beside_states(labels[:1], arrays.states.shape)[:, 0].astype(str))
    time_column, member_column = None if clocks else request.time_column, None if labels else request.member_column
    if columns is None and time_column is None and member_column is None:
        return replace(arrays, grid=_grid(stored, chosen, arrays))
    return _split_columns(arrays, columns, time_column, member_column)


def _state_labels(stored: list[Variable], chosen: list[Variable]) -> list[str] | None:
    """Return the words that name the stations of one variable ``(time, station)``, if the file has any."""
    variable = chosen[0]
    if len(chosen) > 1 or len(variable.shape) != 2 or variable.time_axis is None:
        return None
    dimension, length = variable.dimensions[1 - variable.time_axis], variable.shape[1 - variable.time_axis]
    for axis in stored:
        names_them = _short_name(axis) == dimension or axis.attributes.get("cf_role") == "timeseries_id"
        if names_them and axis.auxiliary and axis.dimensions[:1] == (dimension,):
            values = _load(axis)
            if values.dtype.kind == "S" and values.ndim == 2:  # classic files hold one character in each place
                values = np.array([b"".join(row).decode(errors="replace") for row in values.tolist()])
            if values.dtype.kind in "UO" and values.shape == (length,):
                return [plain(str(value)) for value in values]
    return None


def _warn_if_square(shape: tuple[int, ...], stored: list[Variable]) -> None:
    clocks = [each for each in stored if _may_be_time(each) and math.prod(each.shape) == shape[0]]
    if clocks and len(shape) == 2 and shape[0] == shape[1] > 1:
        warn(
            f"{_catalogue(clocks)} fits both axes of the states {shape}, and the first was taken for time. If it is "
            f"the last, give {reader_option('transpose', True)}; if not, {reader_option('axes', 'time,x')} confirms it."
        )


def _as_one_step(variable: Variable) -> Variable:
    """Give a field that names its dimensions, of which none is time, a time axis of length one."""
    if variable.time_axis is not None or not variable.dimensions:
        return variable
    shape, dimensions = (1, *variable.shape), ("", *variable.dimensions)
    return replace(variable, shape=shape, load=lambda: variable.load()[None], dimensions=dimensions, time_axis=0)


def _split_columns(
    arrays: Arrays, columns: Selection | None, time_column: Selection | None, member_column: Selection | None
) -> Arrays:
    width = arrays.states.shape[-1]
    stamps, labels = ([] if key is None else select(key, arrays.names, width) for key in (time_column, member_column))
    if (stamps or labels) and arrays.states.ndim > 2:
        raise DataError(f"An array of shape {arrays.states.shape} has no such column. Name a variable instead.")
    names = [arrays.names[column] for column in stamps] if arrays.names else None
    times = numeric_times(arrays.states[:, stamps], names) if stamps else arrays.times
    members = np.array(arrays.states[:, labels[0]]) if labels else arrays.members
    spare = [i for i in range(width) if i not in stamps + labels]
    keep = spare if columns is None else select(columns, arrays.names, width)
    if not keep:
        raise DataError("It has no column of numbers beside the time.")
    adjacent = keep == list(range(keep[0], keep[-1] + 1))  # a slice leaves a mapped file mapped
    states = arrays.states[..., keep[0] : keep[-1] + 1] if adjacent else arrays.states[..., keep]
    return Arrays(states, times, chosen_names(arrays.names, keep), members=members)


def _named(selection: Selection | None, stored: list[Variable]) -> list[Variable]:
    """Return the variables that a selection means, or none if it names none and so means columns."""
    names = [plain(variable.name) for variable in stored]
    if selection is None or not _names_any(selection, names):
        return []
    return [stored[i] for i in select(selection, names, len(names), "variable")]


def _names_any(selection: Selection, names: list[str]) -> bool:
    words = {plain(word).casefold() for key in as_keys(selection) if isinstance(key, str) for word in key.split(",")}
    return any(name.casefold() in words for name in names)


def _choose(stored: list[Variable], variables: Selection | None, taken: list[Variable]) -> list[Variable]:
    if not stored:
        raise DataError("It holds no array of numbers. Pickled objects, cell arrays and tables are never opened.")
    stored = sorted(stored, key=lambda variable: variable.is_cell)  # so that the others keep their indices
    if variables is not None:
        try:
            return [stored[i] for i in select(variables, [plain(v.name) for v in stored], len(stored), "variable")]
        except DataError as error:
            raise DataError(f"{str(error).split(' Choose from')[0]} It holds {_catalogue(stored)}.") from None
    candidates = [v for v in stored if math.prod(v.shape) > 1 and not v.auxiliary and v not in taken]
    candidates = [v for v in candidates if not _may_be_time(v)] or [v for v in stored if v.is_cell][:1] or candidates
    if len(candidates) == 1 or len(stored) == 1:
        return candidates or stored
    refuse_group_for_each_step(candidates)
    series = [plain(v.name) for v in candidates if v.shape == candidates[0].shape and v.time_axis is not None]
    choice = reader_option("variables", ",".join(series) if 1 < len(series) <= 30 else ...)
    raise DataError(f"It holds {_catalogue(stored)}. Choose among them with {choice}.")


def _catalogue(stored: list[Variable]) -> str:
    return listing([f"{plain(variable.name)} {variable.shape}".strip() for variable in stored])


def _may_be_time(variable: Variable) -> bool:
    name = variable.name.replace("/", ".").rpartition(".")[2]
    scalar_date = not variable.shape and declares_time(variable.attributes)
    return variable.is_time or scalar_date or (is_time_name(name) and sum(n > 1 for n in variable.shape) == 1)


def _load(variable: Variable) -> np.ndarray:
    if not variable.mapped:
        remedy = "Save a part of it, or save it as .npy, which is read in chunks."
        require_memory(8.0 * math.prod(variable.shape), f"Reading {variable.name} {variable.shape}", remedy)
    return variable.load()


def _time_first(variable: Variable, transpose: bool) -> np.ndarray:
    """Load a variable as ``(time, ...)``, with at least two axes."""
    values, name = _load(variable), plain(variable.name) or "The array"
    if values.dtype.kind == "c" or values.dtype.names == ("real", "imag"):
        values = _real_part(values, name)
    if values.dtype.kind not in "fiub" or values.size == 0 or values.ndim == 0:
        raise DataError(f"{name} has type {values.dtype} and shape {values.shape}. Choose a series of numbers.")
    if values.ndim == 1 or (values.ndim == 2 and 1 in values.shape and variable.time_axis is None):
        return values.reshape(-1, 1)
    if transpose and variable.time_axis not in (None, values.ndim - 1):
        raise DataError(
            f"The file declares time as axis {variable.time_axis} of {name}. Leave out "
            f"{reader_option('transpose', True)}."
        )
    return np.moveaxis(values, -1 if transpose else variable.time_axis or 0, 0)


def _real_part(values: np.ndarray, name: str) -> np.ndarray:
    real, imaginary = (values["real"], values["imag"]) if values.dtype.names else (values.real, values.imag)
    known = np.isfinite(real)
    largest = np.abs(imaginary[known]).max(initial=0)
    if not known.any() or not largest <= _ROUND_OFF * np.ptp(real[known]):
        raise DataError(f"{name} is complex. Save its real and imaginary parts as separate variables.")
    warn(f"{name} is complex, but its imaginary part is round-off ({largest:.1e} at most). Took the real part.")
    return np.ascontiguousarray(real)


def _join(chosen: list[Variable], transpose: bool) -> Arrays:
    if len(chosen) > 1:
        size = 16.0 * sum(math.prod(variable.shape) for variable in chosen)
        require_memory(size, "Joining these variables", "Choose fewer, or save them as one .npy file.")
    parts = [_time_first(variable, transpose) for variable in chosen]
    sizes = [math.prod(part.shape[1:]) for part in parts]
    labels, shapes = [plain(variable.name) for variable in chosen], [part.shape[1:] for part in parts]
    if len(parts) == 1:
        return Arrays(parts[0], None, labels if labels[0] and parts[0].shape[1:] == (1,) else None)
    if len({len(part) for part in parts}) > 1:
        raise DataError(
            f"{_catalogue(chosen)} differ in length. Choose variables of one length, or try "
            f"{reader_option('transpose', True)}."
        )
    if parts[0].ndim > 2 and len({part.shape for part in parts}) == 1:
        return Arrays(np.stack(parts, axis=1), None, None, sizes, variable_shapes=shapes)
    names = [
        name if size == 1 else f"{name}_{i}" for name, size in zip(labels, sizes, strict=True) for i in range(size)
    ]
    states = np.concatenate([part.reshape(len(part), -1) for part in parts], axis=1)
    return Arrays(states, None, names, sizes, variable_shapes=shapes if max(sizes) > 1 else None)


def _beside_states(vectors: list[Variable], shape: tuple[int, ...]) -> np.ndarray:
    """Load variables that have one value a snapshot, as ``(time, k)``."""
    for vector in vectors:
        if math.prod(vector.shape) != shape[0] or max(vector.shape, default=1) != shape[0]:
            hint = (
                f"Try {reader_option('transpose', True)}"
                if math.prod(vector.shape) == shape[-1]
                else "Choose another variable"
            )
            raise DataError(f"{_catalogue([vector])} does not match the first axis of the states {shape}. {hint}.")
    return np.column_stack([_load(vector).ravel() for vector in vectors])


def _stated_times(clocks: list[Variable], shape: tuple[int, ...], date_format: str | None) -> ParsedTimes:
    stamps = _beside_states(clocks, shape)
    if len(clocks) == 1 and stamps.dtype.kind in "fiu":
        return declared_times(stamps[:, 0], clocks[0].attributes)
    return stamps_of(stamps, date_format, [_short_name(clock) for clock in clocks])


def _evident_times(
    stored: list[Variable], chosen: list[Variable], shape: tuple[int, ...], date_format: str | None
) -> ParsedTimes | None:
    """Return the file's own time stamps, where exactly one variable is evidently that."""
    clocks = [variable for variable in stored if variable not in chosen and _may_be_time(variable)]
    clocks = [clock for clock in clocks if clock.target not in {other.name for other in clocks}]
    found = {clock.name: clock for variable in chosen if (clock := _clock_of(variable, clocks, shape[0]))}
    if found:
        first, *others = (_stated_times([clock], shape, date_format) for clock in found.values())
        if not all(np.array_equal(first.values, other.values, equal_nan=True) for other in others):
            raise DataError(f"{_catalogue(chosen)} are at different times: {listing(list(found))}. Choose fewer.")
        return first
    if across := [clock for clock in clocks if math.prod(clock.shape) == shape[-1] != shape[0]]:
        warn(
            f"{_catalogue(across)} matches the last axis of the states {shape}. If that is time, use "
            f"{reader_option('transpose', True)}."
        )
    return None


def _clock_of(variable: Variable, clocks: list[Variable], length: int) -> Variable | None:
    """A clock on the variable's own dimension is its time. The coordinate of another dimension never is."""
    matching = [clock for clock in clocks if math.prod(clock.shape) == length]
    axes = variable.dimensions if variable.time_axis is None else [variable.dimensions[variable.time_axis]]
    own = [clock for clock in matching if set(clock.dimensions) & set(axes)]
    matching = own or [clock for clock in matching if not _is_coordinate(clock)]
    if len(matching) > 1:
        matching = [clock for clock in matching if _is_coordinate(clock)] or [
            clock for clock in matching if clock.name.lower() == "time"
        ]
    return matching[0] if len(matching) == 1 else None


def _is_coordinate(variable: Variable) -> bool:
    return variable.dimensions == (_short_name(variable),)


def _short_name(variable: Variable) -> str:
    return variable.name.rpartition("/")[2]


def _grid(stored: list[Variable], chosen: list[Variable], arrays: Arrays) -> Grid | None:
    """Return the names and coordinates of the chosen variables, if the file says which of their axes is time."""
    if any(variable.time_axis is None for variable in chosen):
        return None
    quantities = []
    for variable in chosen:
        axes = [axis for axis in range(len(variable.shape)) if axis != variable.time_axis]
        dimensions, shape = [variable.dimensions[axis] for axis in axes], [variable.shape[axis] for axis in axes]
        quantities.append(
            Quantity(variable.name.replace("/", "_") or "fields", dimensions, shape, descriptive(variable.attributes))
        )
    lengths = {axis for quantity in quantities for axis in zip(quantity.dimensions, quantity.shape, strict=True)}
    coordinates = {}
    for axis in stored:
        spans = axis.dimensions and lengths.issuperset(zip(axis.dimensions, axis.shape, strict=True))
        kinds = "fiuUO" if is_channel_name(_short_name(axis)) else "fiu"  # channels have words for their labels
        if axis.auxiliary and spans and (values := _load(axis)).dtype.kind in kinds:
            name = _short_name(axis)
            coordinates[name] = Coordinate(name, list(axis.dimensions), values.tolist(), descriptive(axis.attributes))
    return Grid(quantities, list(coordinates.values()), *_clock_and_end(arrays.times))


def _clock_and_end(times: ParsedTimes | None) -> tuple[dict[str, str], float]:
    if times is None or np.isnan(times.values).all():
        return {}, 0.0
    return times.clock or civil_clock(times.epoch), float(np.nanmax(times.values))

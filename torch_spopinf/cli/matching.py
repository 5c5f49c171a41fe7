"""Reading a data file as the states of a model that exists already."""

import math
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from torch_spopinf.cli.driving import read_inputs, without_inputs
from torch_spopinf.cli.inputs import clock_column, read_file
from torch_spopinf.cli.lattices import fields_of, take_coordinates
from torch_spopinf.cli.outcome import counted
from torch_spopinf.data.grid import Grid
from torch_spopinf.data.labels import labelled
from torch_spopinf.data.pod import POD
from torch_spopinf.data.readers import Series
from torch_spopinf.data.readers.members import stack_members
from torch_spopinf.data.readers.selection import listing, select
from torch_spopinf.errors import DataError, quietly, warn
from torch_spopinf.nn.calls.fields import basis_of
from torch_spopinf.nn.calls.sites import matched_to
from torch_spopinf.nn.models.base_layer import find_layer
from torch_spopinf.nn.models.model import Model, given_channel_names
from torch_spopinf.structure.lattice import Lattice, field_shape_of

_CALENDAR = ("year", "month", "day", "hour", "minute", "second")


def read_states(
    model: Model,
    path: Path,
    options: dict[str, Any],
    inputs: str | None = None,
    sensed: bool = False,
    fields: bool = False,
    constants: list[float] | None = None,
) -> tuple[Series, Tensor | None]:
    """Return a file's series with the model's states in the model's order. Fields become their coefficients.

    Beside it come the model's inputs, from the columns `inputs` or else from those with their names. If the file
    has none, they are the `constants`.
    A file that is only `sensed` may name some of the states alone, and its fields stay as they are.
    With `fields`, the file must hold fields, and they are returned at the basis's points, as ``(time, points)``.
    """

    def converted(series: Series) -> Series:
        series = series if sensed else _with_axis_of_time(model, series)
        if not fields:
            return _as_states(model, series, path, sensed)
        basis = basis_of(model)
        if not _holds_fields(series, basis, model.dim):
            raise DataError(
                f"{path} does not hold fields of shape {basis.field_shape}. Give those, or leave out --fields."
            )
        return replace(series, states=basis.at_own_points(series), names=None)

    options = options | _evident_options(model, path, options, sensed)
    series = read_file(path, options)
    if not model.inputs:
        if inputs is not None:
            raise DataError("The model has no inputs. Leave out --inputs.")
        return converted(series), None
    try:
        own = _inputs(model, path, options, inputs)
    except DataError:
        if inputs is not None or len(constants or ()) != model.inputs:
            raise
        return converted(series), torch.tensor(constants, dtype=torch.float64).expand(len(series.states), -1)
    return converted(without_inputs(series, own, options, path)), own.states.double()


def _inputs(model: Model, path: Path, options: dict[str, Any], chosen: str | None) -> Series:
    selection, wanted = chosen or model.input_names, counted(model.inputs, "input")
    if not selection:
        raise DataError(f"The model has {wanted}. Say which columns of {path} hold them, with --inputs.")
    own = stack_members(read_inputs(path, selection, options))
    if own.states.shape[-1] != model.inputs:
        raise DataError(f"--inputs chooses {counted(own.states.shape[-1], 'column')}, but the model has {wanted}.")
    return replace(own, states=labelled(own).in_order(model.input_names, "inputs", str(path)).values)


def _with_axis_of_time(model: Model, series: Series) -> Series:
    """Return a file that holds one snapshot alone as a series of one row. The readers take its first axis for time."""
    shape = tuple(series.states.shape)
    if series.times is not None or series.names or shape[-1] == model.dim:
        return series
    snapshots: list[tuple[int, ...]] = [(model.dim,)]
    if model.basis is not None:
        snapshots.append(model.basis.field_shape)
    if model.lattice is not None:
        snapshots.append(field_shape_of(model.lattice))
    if any(shape[1:] == snapshot for snapshot in snapshots):
        return series
    for snapshot in snapshots:
        if shape in (snapshot, (*snapshot, 1)):
            return replace(series, states=series.states.reshape(1, *snapshot), grid=None)
    return series


def _as_states(model: Model, series: Series, path: Path, sensed: bool) -> Series:
    if sensed and series.names and set(series.names) <= set(model.names or ()):
        return series
    if model.basis is not None and _holds_fields(series, model.basis, model.dim):
        return series if sensed else replace(series, states=model.basis.encode(series), names=None)
    if model.lattice is not None:
        return _as_fields(series, model, model.lattice, path)
    own = labelled(series).in_order(model.names, source=str(path))
    series = replace(series, states=own.values, names=own.names)
    if series.states.ndim > 3 or series.states.shape[-1] != model.dim:
        raise _wrong_shape(model, series, path)
    return series


def _as_fields(series: Series, model: Model, lattice: Lattice, path: Path) -> Series:
    if series.names and model.names and series.variable_shapes is None:  # a table with a column for each site
        series = replace(series, states=labelled(series).in_order(model.names, source=str(path)).values)
    fields = fields_of(series, lattice.shape, str(path), getattr(find_layer(model), "axes", None))
    if fields is not None and fields.channels == lattice.channels:
        states = matched_to(find_layer(model), fields, lattice, str(path))
        take_coordinates(model, fields)
        grid = series.grid and Grid([], [], series.grid.clock, series.grid.end)  # the states are flat now
        return replace(series, states=states, names=None, grid=grid, variable_shapes=None, has_members=states.ndim > 2)
    snapshot = tuple(series.states.shape[1:])
    remedies = {
        "Put the axes in order, or name them with --axes": math.prod(snapshot) == lattice.dim,
        "Give one trajectory with those channels, or name its members with --axes": len(snapshot) > 1 and bool(fields),
        "Add --transpose": len(series.states) == lattice.dim,
        "To move it to that size, give --lattice": True,
    }
    remedy = next(words for words, applies in remedies.items() if applies)
    raise DataError(f"A snapshot of {path} has shape {snapshot}, but the model is for {lattice.describe()}. {remedy}.")


def _holds_fields(series: Series, basis: POD, dim: int) -> bool:
    """Where both have a grid, the fields may be laid out in another way."""
    on_a_grid = series.grid is not None and basis.grid is not None and series.grid.points >= basis.grid.points > dim
    shape = series.states.shape
    return basis.field_shape == shape[1:] or (basis.field_shape == shape[2:] != (dim,)) or on_a_grid


def _evident_options(model: Model, path: Path, options: dict[str, Any], sensed: bool) -> dict[str, Any]:
    """Return the columns and the time column where the user gave none, and the model and the file make them plain."""
    if options["variables"] is not None:
        return {}
    if options["columns"] is not None:
        return _time_beside_the_columns(path, options)
    if options["name_column"] is not None:
        return {}  # the stations of a long table are matched once it has been read
    by_name = {"columns": model.names} if model.names else {}
    try:
        with quietly():  # of columns that may not be needed
            whole = read_file(path, options)
    except DataError:  # such as a file of several variables, among which the names choose
        return {"variables": channels} if (channels := given_channel_names(model)) else by_name
    found = by_name if set(model.names or ()) <= set(whole.names or ()) else {}
    width = model.dim if model.basis is None else model.basis.mean.numel()
    if sensed and (present := [name for name in whole.names or () if name in (model.names or ())]):
        found, width = {"columns": present}, len(present)
        spare = [name for name in whole.names or () if name not in (*present, *(model.input_names or ()))]
        spare = [name for name in spare if name not in (time_columns(whole, present) or ())]
        if spare and len(present) < model.dim:
            warn(f"Only {listing(present)} of {path} name states of the model. It has none called {listing(spare)}.")
    width += model.inputs
    if whole.times is None and whole.states.ndim == 2 and whole.states.shape[1] > width:
        return found | {"time_column": time_columns(whole, [*(model.names or ()), *(model.input_names or ())])}
    return found


def _time_beside_the_columns(path: Path, options: dict[str, Any]) -> dict[str, Any]:
    try:
        with quietly():
            whole = read_file(path, options | {"columns": None})
        chosen = select(options["columns"], whole.names, whole.states.shape[-1])
    except DataError:  # the columns that were not chosen need not be readable
        return {}
    if whole.times is not None or whole.states.ndim != 2:
        return {}
    return {"time_column": time_columns(whole, [whole.names[n] if whole.names else str(n) for n in chosen])}


def time_columns(series: Series, states: list[str]) -> list[str] | None:
    """Return the columns named year, month and so on, or one named time, or else one that rises evenly."""
    spare = {name.casefold(): name for name in series.names or () if name not in states}
    parts = next((n for n, part in enumerate(_CALENDAR) if part not in spare), len(_CALENDAR))
    if parts > 1:
        return [spare[part] for part in _CALENDAR[:parts]]
    if named := [spare[name] for name in ("time", "t") if spare.get(name, "T") != "T"]:  # T is as often a temperature
        return named[:1]
    clock = clock_column(series)
    return None if clock is None or clock in states else [clock]


def _wrong_shape(model: Model, series: Series, path: Path) -> DataError:
    shape, wanted = tuple(series.states.shape), counted(model.dim, "state")
    snapshot = (model.dim,) if model.basis is None else model.basis.field_shape
    if model.basis is not None:
        wanted = f"fields of shape {snapshot}, or their {counted(model.dim, 'coefficient')}"
    remedy = (
        "Add --transpose" if shape[:-1] == snapshot else "Give --columns, --variables or --time-column, as for the fit"
    )
    return DataError(f"{path} has shape {shape}, but the model takes {wanted}. {remedy}.")

"""Reading what users hand to a model on a lattice: flat states, fields, or labelled arrays with axes in any order."""

from types import SimpleNamespace
from typing import Any

import torch

from torch_spopinf._tensors import as_tensor
from torch_spopinf.data import xarrays
from torch_spopinf.data.alignment import last_axes, require_same_axes
from torch_spopinf.data.axes import SiteFields, site_fields
from torch_spopinf.data.grid import Grid
from torch_spopinf.data.labels import Labelled, is_series, labelled
from torch_spopinf.data.lattice_checks import warn_of_uneven_spacing
from torch_spopinf.errors import DataError, quietly, warn
from torch_spopinf.structure.lattice import Lattice, by_site, field_shape_of


def as_flat_states(x: Any, lattice: Lattice, name: str, layer: Any = None, timed: bool = True) -> Any:
    """Return data, or a list of runs, with flat states along the last axis and with any times that they had.

    Args:
        x: Flat states or fields.
        lattice: The model's lattice.
        name: What to call the data in a message.
        layer: A fitted stencil, whose channels and axes the data must have.
        timed: Whether the data have an axis of time.
    """
    if isinstance(x, list | tuple) and not isinstance(x, Labelled):
        if not any(getattr(part, "ndim", 0) > 1 or _is_dataset(part) or is_series(part) for part in x):
            lattice.require_fit(x, name)
            return x
        if layer is None:  # a fit, whose first run says how the others are laid out
            layer = SimpleNamespace(lattice=lattice, channel_names=None, axes=None, grid=None)
            note_source(layer, named_fields(x, lattice, name))
        return [as_flat_states(part, lattice, name, layer, timed) for part in x]
    fields = named_fields(x, lattice, name, layer, timed)
    if fields is None:
        return _flattened(x, lattice, name)
    states = matched_to(layer, fields, lattice, name)
    if not timed:
        return states[0]
    return Labelled(states, None, labelled(next(iter(_variables(x))) if _is_dataset(x) else x).stamps)


def named_fields(x: Any, lattice: Lattice, name: str, layer: Any = None, timed: bool = True) -> SiteFields | None:
    """Return the fields of a `DataArray`, a `Dataset` or a `Series`, or None if their axes give no such fields."""
    if isinstance(x, list | tuple) and not isinstance(x, Labelled):
        with quietly():  # whatever is odd is said when the runs are read
            return named_fields(x[0], lattice, name) if x else None
    channels = getattr(layer, "channel_names", None)
    axes = getattr(layer, "axes", None)
    if is_series(x):
        if x.names and not x.variable_sizes:  # a table, whose columns are matched by their names
            return None
        fields = site_fields(x.states, lattice.shape, name, x.grid, x.variable_shapes, x.has_members, axes)
    elif _is_dataset(x) or (xarrays.is_data_array(x) and not _has_named_states(x, lattice)):
        fields = _of_arrays(_variables(x, channels), lattice, name, timed, axes)
    else:
        return None
    if fields is not None and fields.channels == lattice.channels:
        return fields
    if _is_dataset(x):
        raise DataError(
            f"{name} has the variables {', '.join(map(str, x.data_vars))} on the dimensions {dict(x.sizes)}, but the "
            f"model is for {lattice.describe()}. Keep only such fields, and call any dimension of runs member."
        )
    return None


def matched_to(layer: Any, fields: SiteFields, lattice: Lattice, source: str) -> Any:
    """Return the states with the channels in a fitted stencil's order, and raise unless they have its axes."""
    axes = last_axes(fields.grid, len(lattice.shape))
    fitted = getattr(layer, "axes", None)
    if axes and fitted:
        require_same_axes(axes, fitted, "the data" if source in ("x", "y") else source)
    if fields.grid is not None and getattr(layer, "grid", None):
        _warn_of_other_units(fields.grid, Grid.from_json(layer.grid))
    names = getattr(layer, "channel_names", None)
    if not names or not fields.names or lattice.channels == 1:
        return fields.states
    channels = Labelled(by_site(fields.states, lattice.channels), fields.names)
    return channels.in_order(names, "variables", source).values.mT.flatten(-2)


def note_source(layer: Any, fields: SiteFields | None) -> None:
    """Give a stencil the names, the axes and the coordinates of the fields that it was fitted to."""
    if fields is None:
        return
    layer.channel_names = fields.names if fields.channels > 1 else layer.channel_names
    layer.axes = last_axes(fields.grid, len(layer.lattice.shape))
    layer.grid = None if fields.grid is None else fields.grid.to_json()


def checked_source(x: Any, lattice: Lattice) -> SiteFields | None:
    """Return the fields of data that are about to be fitted, with a warning if their sites are not evenly spaced."""
    with quietly():
        fields = named_fields(x, lattice, "x")
    warn_of_uneven_spacing(fields.grid if fields else None)
    return fields


def _warn_of_other_units(grid: Grid, fitted: Grid) -> None:
    units = {each.name: each.attributes.get("units") for each in fitted.quantities}
    for quantity in grid.quantities:
        theirs = quantity.attributes.get("units")
        ours = units.get(quantity.name)
        if theirs and ours and theirs != ours:
            warn(
                f"{quantity.name} is in {theirs} here, but the model is for {ours}. If those differ, convert it first."
            )


def _is_dataset(x: Any) -> bool:
    return hasattr(x, "data_vars")


def _has_named_states(x: Any, lattice: Lattice) -> bool:
    return len(xarrays.state_labels(xarrays.time_first(x)) or ()) == lattice.dim


def _variables(x: Any, channels: list[str] | None = None) -> list[Any]:
    if not _is_dataset(x):
        return [x]
    names = channels if channels and set(channels) <= set(x.data_vars) else list(x.data_vars)
    return [x[name] for name in names]


def _of_arrays(arrays: list[Any], lattice: Lattice, name: str, timed: bool, axes: Any) -> SiteFields | None:
    arrays = [xarrays.time_first(array) if timed else array.expand_dims("_") for array in arrays]
    if not arrays or any(array.ndim < 2 or array.dims[0] != arrays[0].dims[0] for array in arrays):
        return None
    grids = [grid for array in arrays if (grid := xarrays.grid_of(array)) is not None]
    coordinates = {axis.name: axis for grid in grids for axis in grid.coordinates}
    quantities = [quantity for grid in grids for quantity in grid.quantities]
    values = [as_tensor(array, name).flatten(1) for array in arrays]
    states = values[0] if len(values) == 1 else torch.cat(values, dim=1)
    return site_fields(states, lattice.shape, name, Grid(quantities, list(coordinates.values())), axes=axes)


def _flattened(x: Any, lattice: Lattice, name: str) -> Any:
    """Return bare fields ``(..., channels, *shape)``, or of one channel ``(..., *shape)``, as flat states."""
    data = labelled(x) if is_series(x) or xarrays.is_data_array(x) else x
    values = data.values if isinstance(data, Labelled) else data
    shape = tuple(getattr(values, "shape", ()))
    field = field_shape_of(lattice)
    if shape[-1:] == (lattice.dim,) or shape[-len(field) :] != field:
        lattice.require_fit(values, name)
        return x
    flat = as_tensor(values, name).flatten(-len(field))
    return data._replace(values=flat, names=None) if isinstance(data, Labelled) else flat

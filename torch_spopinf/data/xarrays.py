"""What an xarray `DataArray` says about its numbers. xarray itself is never imported."""

from typing import Any

import numpy as np

from torch_spopinf.data.grid import Coordinate, Grid, Quantity, descriptive
from torch_spopinf.data.readers.cf import declared_times, declares_time, is_time_name
from torch_spopinf.errors import DataError


def is_data_array(value: Any) -> bool:
    return hasattr(value, "dims") and hasattr(value, "coords")


def time_first(value: Any) -> Any:
    """Return a `DataArray` with its time as the first axis, and anything else as it is."""
    if hasattr(value, "data_vars"):
        raise DataError("This is a whole xarray Dataset. Choose one variable, or join them with to_dataarray().")
    clock = _time_coordinate(value)
    if clock is not None:
        return value.transpose(clock.dims[0], ...)
    named = [name for name in value.dims if is_time_name(str(name))] if is_data_array(value) else []
    return value.transpose(named[0], ...) if named else value


def stamps(value: Any) -> np.ndarray | None:
    """Return a `DataArray`'s dates or times, or None if it has none."""
    clock = _time_coordinate(value)
    if clock is None:
        return None
    if clock.dtype.kind in "fiu" and declares_time(clock.attrs):  # opened with decode_times=False
        return declared_times(clock.values, clock.attrs).values
    return clock.values


def state_labels(value: Any) -> list[str] | None:
    """Return the words that label the states of a `DataArray` whose time is first."""
    if not is_data_array(value) or not value.ndim or value.dims[-1] not in value.coords:
        return None
    labels = value.coords[value.dims[-1]].values.tolist()
    return labels if all(isinstance(label, str) for label in labels) else None


def grid_of(value: Any, leading: int = 1) -> Grid | None:
    """Return the grid of a `DataArray`'s dimensions after so many, such as its time, or of a frame's columns."""
    if hasattr(value, "columns") and all(isinstance(name, str) for name in value.columns):
        return Grid(
            [Quantity("fields", ["column"], [value.shape[1]], {})],
            [Coordinate("column", ["column"], list(value.columns), {})],
        )
    if not is_data_array(value):
        return None
    dimensions = [str(name) for name in value.dims[leading:]]
    coordinates = [
        Coordinate(str(name), list(map(str, axis.dims)), axis.values.tolist(), descriptive(axis.attrs))
        for name, axis in value.coords.items()
        if axis.ndim and set(axis.dims) <= set(value.dims[leading:]) and (axis.dtype.kind in "fiu" or _are_words(axis))
    ]
    quantity = Quantity(str(value.name or "fields"), dimensions, list(value.shape[leading:]), descriptive(value.attrs))
    return Grid([quantity], coordinates)


def _are_words(axis: Any) -> bool:
    return axis.ndim == 1 and all(isinstance(label, str) for label in axis.values.tolist())


def _time_coordinate(value: Any) -> Any:
    """Return the coordinate that is named as a time, or else one that holds dates. An axis's own comes first."""
    if not is_data_array(value):
        return None
    vectors = [axis for axis in value.coords.values() if axis.ndim == 1 and axis.size]
    vectors.sort(key=lambda axis: axis.name not in value.dims)
    named = [axis for axis in vectors if is_time_name(str(axis.name))]
    return next(iter(named or filter(_holds_times, vectors)), None)


def _holds_times(axis: Any) -> bool:
    return axis.dtype.kind in "Mm" or declares_time(axis.attrs) or hasattr(axis.values[0], "calendar")

"""What each axis of a field is, and how such a field becomes the flat states of a lattice.

An axis is the members of an ensemble, the time, a direction in space, or the channels at a site. Its name says which.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_spopinf.data.alignment import dimensions_for
from torch_spopinf.data.grid import Grid, Quantity
from torch_spopinf.errors import DataError, SPOpInfError, warn, wording

_MEMBER_NAMES = ("member", "sample", "realization", "realisation", "number", "ensemble", "run", "trajectory", "batch")
_CHANNEL_NAMES = ("channel", "component", "variable")


def is_member_name(name: str) -> bool:
    return name.lower().removesuffix("s") in _MEMBER_NAMES


def is_channel_name(name: str) -> bool:
    return name.lower().removesuffix("s") in _CHANNEL_NAMES


class SiteFields(NamedTuple):
    """Fields in the layout of a lattice.

    Attributes:
        states: ``(time, r)``, or ``(time, members, r)``. A state is ``(channels, *sites)`` in row-major order.
        names: One for each channel, if the source names them.
        grid: One quantity for each channel, on the axes of the sites. None if the source does not name its axes.
    """

    states: Tensor
    channels: int
    names: list[str] | None
    grid: Grid | None


def site_fields(
    states: Tensor,
    sites: tuple[int, ...],
    source: str,
    grid: Grid | None = None,
    shapes: Sequence[tuple[int, ...]] | None = None,
    has_members: bool = False,
    axes: list[Any] | None = None,
) -> SiteFields | None:
    """Lay out snapshots as fields on so many `sites`, or return None if they do not hold such fields.

    Each variable is laid out by itself, so its axes may be in any order that their names or their sizes make plain.

    Args:
        states: ``(time, ...)``, where a snapshot holds the flattened variables one after another.
        sites: The shape of the lattice.
        source: What to call the data in a message.
        grid: The variables with the names of their axes, if the source has any.
        shapes: Otherwise the shape of each variable. Default: the snapshot is one variable.
        has_members: Whether the second axis of `states` holds members, which the variables then lack.
        axes: The `last_axes` of a fitted model, to whose order the fields are transposed if they have those axes.
    """
    leading = 1 + has_members
    flat = states.flatten(leading)
    if grid is not None and grid.points == flat.shape[-1]:
        quantities = grid.quantities
    else:
        grid = None
        quantities = [Quantity("", [], list(shape), {}) for shape in shapes or [states.shape[leading:]]]
    parts, channels = [], list[Quantity]()
    order = dimensions_for(axes, grid) if axes and grid else []
    for quantity, values in zip(quantities, flat.split([each.size for each in quantities], dim=-1), strict=True):
        layout = _layout(quantity, sites, order, source)
        if layout is None:
            return None
        order = order or [quantity.dimensions[axis] for axis in layout.space if quantity.dimensions]
        values = values.reshape(*values.shape[:-1], *quantity.shape)
        moved = values.permute(*range(leading), *(leading + axis for axis in layout.order))
        parts.append(moved.flatten(leading + len(layout.members)))
        count = parts[-1].shape[-1] // math.prod(sites)
        names = [quantity.name] if count == 1 else _channel_labels(quantity, layout, count, grid)
        channels += [Quantity(name, order, list(sites), quantity.attributes) for name in names]
    if len({part.shape[:-1] for part in parts}) > 1:
        raise DataError(f"The variables of {source} differ in their members. Choose variables with the same members.")
    joined = parts[0] if len(parts) == 1 else torch.cat(parts, dim=-1)
    joined = joined.flatten(1, -2) if joined.ndim > 3 else joined
    if grid is None:
        return SiteFields(joined, len(channels), None, None)
    names = [channel.name for channel in channels]
    if len(order) != len(sites):  # flat fields, whose one axis says nothing about the lattice's
        return SiteFields(joined, len(channels), names, None)
    coordinates = [axis for axis in grid.coordinates if set(axis.dimensions) <= set(order)]
    return SiteFields(joined, len(channels), names, replace(grid, quantities=channels, coordinates=coordinates))


class _Layout(NamedTuple):
    """The axes of one variable, by their roles."""

    members: list[int]
    channels: list[int]
    space: list[int]

    @property
    def order(self) -> list[int]:
        return [*self.members, *self.channels, *self.space]


def _layout(quantity: Quantity, sites: tuple[int, ...], order: list[str], source: str) -> _Layout | None:
    """Return the roles of a variable's axes. Its space follows the `order` of the earlier variables, if it can."""
    names, shape, count = quantity.dimensions, quantity.shape, len(sites)
    members = [axis for axis, name in enumerate(names) if is_member_name(name)]
    others = [axis for axis in range(len(shape)) if axis not in members]
    unnamed = [axis for axis in others if not (names and is_channel_name(names[axis]))]

    def on(space: list[int]) -> _Layout | None:
        fits = tuple(shape[axis] for axis in space) == sites
        return _Layout(members, [axis for axis in others if axis not in space], space) if fits else None

    if len(order) == count and set(order) <= set(names):
        return on([names.index(name) for name in order])
    if layout := on(unnamed[-count:]):
        return layout
    # Flat fields come as one axis of all the channels, or as one axis of the channels and one of the sites.
    sizes = [shape[axis] for axis in others]
    if (len(sizes) == 1 and sizes[0] % math.prod(sites) == 0) or sizes[1:] == [math.prod(sites)]:
        return _Layout(members, others, [])
    if (layout := on(unnamed[:count])) and len(layout.channels) == 1:
        remedy = wording("Name the axes of a DataArray", "Give --axes")
        warn(f"The last axis of {quantity.name or source} was taken for the channels at a site. {remedy} to confirm.")
        return layout
    return None


def _channel_labels(quantity: Quantity, layout: _Layout, count: int, grid: Grid | None) -> list[str]:
    """Return the words on the axis of a variable's channels, or else its name with a number."""
    dimensions = [quantity.dimensions[axis] for axis in layout.channels if quantity.dimensions]
    for axis in grid.coordinates if grid else ():
        if axis.dimensions == dimensions and not axis.is_numeric and len(axis.values) == count:
            return list(axis.values)
    return [f"{quantity.name}_{number}" for number in range(count)]


def checked_axes(axes: str | Sequence[str]) -> tuple[str, ...]:
    """Return the names of a bare array's axes, which a user has given as a list or with commas."""
    listed = axes.split(",") if isinstance(axes, str) else axes
    if not isinstance(listed, Sequence) or not all(isinstance(name, str) and name.strip() for name in listed):
        raise SPOpInfError(f"The axes are {axes!r}. Name each one, as in member,time,x,channel.")
    names = tuple(name.strip() for name in listed)
    is_repeated = len(set(names)) < len(names) or sum(map(is_member_name, names)) > 1
    if is_repeated or sum(name in ("time", "t") for name in names) != 1:
        raise SPOpInfError(
            f"The axes are {', '.join(names)}. Name one of them time, at most one member, and no two alike."
        )
    return names

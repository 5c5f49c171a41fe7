"""Laying a field out like another one on the same points, whatever the order of its axes and coordinates."""

import re
import zlib
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_spopinf.data.grid import Coordinate, Grid, Quantity
from torch_spopinf.errors import DataError, warn

SAME_PLACE = 1e-5  # of a coordinate's size, which is well above the rounding of float32
SAME_SPACING = 0.02  # which allows for coordinates that were rounded
SAME_SIZE = 3.0  # fields that differ in size by more than this are not in two spellings of one unit


def aligned(fields: Tensor, grid: Grid, like: Grid, typical: Tensor, source: str) -> Tensor:
    """Return fields ``(time, ...)`` on a `grid` as ``(time, points)`` in the order of `like`.

    `typical` is a field ``(points,)`` on that one, by whose size another unit is told from another spelling.
    """
    ends = np.cumsum([part.size for part in grid.quantities])
    offsets = {part.name: end - part.size for part, end in zip(grid.quantities, ends, strict=True)}
    pairs = list(zip(like.quantities, _counterparts(grid, like, source), strict=True))
    places = np.concatenate(
        [offsets[theirs.name] + _places(ours, like, theirs, grid, source) for ours, theirs in pairs]
    )
    flat = fields.flatten(1)
    if len(places) != flat.shape[1] or (places != np.arange(len(places))).any():
        flat = flat[:, torch.from_numpy(places).to(flat.device)]
    sizes = [ours.size for ours, _ in pairs]
    for (ours, theirs), values, expected in zip(pairs, flat[-1:].split(sizes, 1), typical.split(sizes), strict=True):
        _check_unit(ours, theirs, _size(values), _size(expected), source)
    return flat


def last_axes(grid: Grid | None, count: int) -> list[Any] | None:
    """Return the name and the signed spacing of so many of a field's last axes. Without coordinates that is zero."""
    if grid is None or len(dimensions := grid.quantities[0].dimensions[-count:]) < count:
        return None
    return [[_role(name, grid), _spacing(name, grid)] for name in dimensions]


def dimensions_for(axes: list[Any], grid: Grid) -> list[str]:
    """Return the dimension of a grid that stands for each of another field's `last_axes`. Empty if any has none."""
    own = {_role(name, grid): name for name in grid.quantities[0].dimensions}
    return [own[role] for role, _ in axes] if all(role in own for role, _ in axes) else []


def require_same_axes(axes: list[Any], like: list[Any], source: str) -> None:
    """Hold one field's `last_axes` against another's, for a model whose sites have no coordinates to be found by."""
    for (name, spacing), (_, own) in zip(axes, like, strict=True):
        if spacing * own < 0:
            raise DataError(f"In {source}, {name} runs the other way than in the fitted record. Reverse it.")
        if spacing * own and abs(spacing / own - 1) > SAME_SPACING:
            warn(f"The spacing of {source} along {name} is {spacing:.4g}, but the stencil holds only for {own:.4g}.")


def _spacing(dimension: str, grid: Grid) -> float:
    along = [axis.values for axis in grid.coordinates if axis.dimensions == [dimension] and axis.is_numeric]
    return float(np.nan_to_num(np.median(np.diff(np.array(along[0], float))))) if along and len(along[0]) > 1 else 0.0


def _counterparts(grid: Grid, like: Grid, source: str) -> list[Quantity]:
    by_name = {quantity.name: quantity for quantity in grid.quantities}
    if all(quantity.name in by_name for quantity in like.quantities):
        return [by_name[quantity.name] for quantity in like.quantities]
    if len(grid.quantities) != len(like.quantities):
        raise DataError(f"The fields of {source} are {grid}, where {like} was expected. Choose those variables.")
    if len(like.quantities) > 1:
        warn(f"The variables of {source}, {grid}, were taken in that order for {like}.")
    return grid.quantities


def _places(ours: Quantity, like: Grid, theirs: Quantity, grid: Grid, source: str) -> np.ndarray:
    """Return where each of our points is among theirs."""
    if len(ours.shape) != len(theirs.shape):
        return _as_they_come(ours, theirs, source)
    roles, their_roles = (
        [_role(name, each) for name in part.dimensions] for part, each in ((ours, like), (theirs, grid))
    )
    axes = [their_roles.index(role) for role in roles] if set(roles) == set(their_roles) else list(range(len(roles)))
    places = np.arange(theirs.size).reshape(theirs.shape).transpose(axes)
    for axis, (name, length) in enumerate(zip(ours.dimensions, ours.shape, strict=True)):
        order = _matching(_labels(name, like), _labels(theirs.dimensions[axes[axis]], grid))
        if order is not None and len(order):
            places = places.take(order, axis)
        elif places.shape[axis] != length:
            raise DataError(f"The points of {source} along {name} are not the expected ones. Regrid it to those.")
        elif order is not None:
            warn(f"The coordinates of {source} along {name} are not the expected ones. Its points were taken in order.")
    return places.ravel()


def _as_they_come(ours: Quantity, theirs: Quantity, source: str) -> np.ndarray:
    if ours.size != theirs.size:
        raise DataError(f"{source} has fields of shape {tuple(theirs.shape)}, and not {tuple(ours.shape)}. Regrid it.")
    if [size for size in ours.shape if size > 1] != [size for size in theirs.shape if size > 1]:
        warn(f"The dimensions of {source} are not the expected ones. Its points were taken in order.")
    return np.arange(ours.size)


def _role(dimension: str, grid: Grid) -> str:
    """Return a name for a dimension that does not depend on how a file spells latitude and longitude."""
    labels = _labels(dimension, grid)
    return next(iter(labels)) if len(labels) == 1 and set(labels) <= {"latitude", "longitude"} else dimension


def _labels(dimension: str, grid: Grid) -> dict[str, np.ndarray]:
    """Return the coordinates along a dimension. Longitudes count from 0 to 360, and a name stands as its checksum."""
    labels = {}
    for axis in (axis for axis in grid.coordinates if axis.dimensions == [dimension]):
        values = np.array(
            axis.values if axis.is_numeric else [zlib.crc32(name.encode()) for name in axis.values], dtype=float
        )
        labels[_kind(axis)] = np.round(values, 4) % 360 if _kind(axis) == "longitude" else values
    return labels


def _kind(axis: Coordinate) -> str:
    return next((kind for kind in ("latitude", "longitude") if axis.measures(kind)), axis.name)


def _matching(ours: dict[str, np.ndarray], theirs: dict[str, np.ndarray]) -> np.ndarray | None:
    """Return where each of our labels is among theirs: None if they have no kind in common, and empty if one is not."""
    from scipy.spatial import KDTree  # it is slow to import

    if not (shared := sorted(ours.keys() & theirs.keys())):
        return None
    wanted, given = (np.nan_to_num(np.column_stack([labels[kind] for kind in shared])) for labels in (ours, theirs))
    size = np.abs(wanted).max(0) + np.finfo(float).tiny
    if wanted.shape == given.shape and (np.abs(wanted - given) <= SAME_PLACE * size).all():
        return np.arange(len(wanted))  # also where labels repeat
    distances, order = KDTree(given / size).query(wanted / size)
    return order if (distances <= SAME_PLACE).all() and len(set(order)) == len(order) else order[:0]


def _size(values: Tensor) -> float:
    return float(values.double().square().nanmean().sqrt())


def _plain(unit: str) -> str:
    """Return a unit without the marks that spellings such as ``m s**-1`` and ``m s^-1`` differ by."""
    return re.sub(r"[\s_*^.]", "", unit)


def _check_unit(ours: Quantity, theirs: Quantity, size: float, expected: float, source: str) -> None:
    own, other = (quantity.attributes.get("units", "") for quantity in (ours, theirs))
    if not own or not other or _plain(own) == _plain(other):
        return
    fault = f"{theirs.name} of {source} is in {other}, where {own} was expected"
    if expected > 0 and not expected / SAME_SIZE < size < expected * SAME_SIZE:
        raise DataError(f"{fault}. Convert it to {own}.")
    warn(f"{fault}. It was not converted.")

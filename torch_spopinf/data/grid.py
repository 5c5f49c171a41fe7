"""Where a field's points lie: the names and coordinates that its source gave it."""

import json
import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self

import numpy as np

from torch_spopinf.errors import DataError

# What describes a quantity. The other attributes say how it was stored, or point to variables that are not kept.
_DESCRIPTIVE = ("units", "long_name", "standard_name", "axis", "positive")
_AXIS_NAMES = {"latitude": ("lat", "lats", "latitude"), "longitude": ("lon", "lons", "long", "longitude")}
_AXIS_UNITS = {"latitude": ("degreenorth", "degreen"), "longitude": ("degreeeast", "degreee")}


class Coordinate(NamedTuple):
    name: str
    dimensions: list[str]
    values: list[Any]  # nested, one level a dimension
    attributes: dict[str, str]

    @property
    def is_numeric(self) -> bool:
        """Whether it holds numbers, and not the names of variables or stations."""
        return not any(isinstance(value, str) for value in self.values[:1])

    def measures(self, axis: str) -> bool:
        """Whether this is the "latitude" or the "longitude", by CF's attributes or by its name."""
        units = self.attributes.get("units", "").lower().replace("degrees", "degree").replace("_", "")
        declared = units in _AXIS_UNITS[axis] or self.attributes.get("standard_name") == axis
        return declared or self.name.lower() in _AXIS_NAMES[axis]


class Quantity(NamedTuple):
    """One variable of a snapshot, without its time axis."""

    name: str
    dimensions: list[str]
    shape: list[int]
    attributes: dict[str, str]

    @property
    def size(self) -> int:
        return math.prod(self.shape)


@dataclass(frozen=True, repr=False)
class Grid:
    """A flattened snapshot holds the flattened `quantities`, one after another.

    Attributes:
        clock: CF's ``units`` and ``calendar`` of the record's times, as they were read; empty if they are no dates.
        end: The record's last time.
    """

    quantities: list[Quantity]
    coordinates: list[Coordinate]
    clock: dict[str, str] = field(default_factory=dict)
    end: float = 0.0

    @property
    def points(self) -> int:
        return sum(quantity.size for quantity in self.quantities)

    def area_weights(self) -> np.ndarray:
        """Return the areas of a latitude-longitude grid's cells, ``(points,)``, with a mean of 1 in each quantity."""
        return np.concatenate([self._areas(quantity).ravel() for quantity in self.quantities])

    def place(self, point: int) -> str:
        """Name a point of the flattened snapshot by its coordinates."""
        for quantity in self.quantities:
            if point < quantity.size:
                break
            point -= quantity.size
        axes = {
            axis.dimensions[0]: axis.values
            for axis in self.coordinates
            if axis.dimensions == [axis.name] and axis.is_numeric
        }
        indices = zip(quantity.dimensions, np.unravel_index(point, quantity.shape), strict=True)
        parts = [f"{name} {axes[name][i]:g}" if name in axes else f"{name} index {i}" for name, i in indices]
        return f"{quantity.name} at ({', '.join(parts)})" if parts else quantity.name

    def resized(self, shape: tuple[int, ...]) -> Self:
        """Return the grid of fields of another `shape`, with the same first point and spacing along each axis."""
        if list(shape) == self.quantities[0].shape:
            return self
        sizes, coordinates = dict(zip(self.quantities[0].dimensions, shape, strict=True)), []
        for axis in self.coordinates:
            if axis.dimensions == [axis.name] and axis.is_numeric and len(axis.values) > 1:
                spacing = np.median(np.diff(axis.values))
                values = axis.values[0] + spacing * np.arange(sizes[axis.name])
                coordinates.append(axis._replace(values=values.tolist()))
        quantities = [quantity._replace(shape=list(shape)) for quantity in self.quantities]
        return replace(self, quantities=quantities, coordinates=coordinates)

    def to_json(self) -> str:
        return json.dumps([self.quantities, self.coordinates, self.clock, self.end])

    @classmethod
    def from_json(cls, text: str | bytes) -> Self:
        quantities, coordinates, clock, end = json.loads(text)
        return cls([Quantity(*item) for item in quantities], [Coordinate(*item) for item in coordinates], clock, end)

    def __repr__(self) -> str:
        described = (f"{quantity.name}({', '.join(quantity.dimensions)})" for quantity in self.quantities)
        return f"Grid({', '.join(described)})"

    def _areas(self, quantity: Quantity) -> np.ndarray:
        latitude, longitude = (self._axis(quantity, name) for name in ("latitude", "longitude"))
        if latitude is None or (longitude is not None and longitude.dimensions == latitude.dimensions):
            raise DataError(
                f"Area weights need a latitude-longitude grid, and {quantity.name} has the dimensions "
                f"({', '.join(quantity.dimensions)}). Regrid it, or leave the area weights out."
            )
        sines = np.sin(np.radians(_edges(np.array(latitude.values, dtype=float)).clip(-90, 90)))
        widths = {latitude.dimensions[0]: np.abs(np.diff(sines))}
        if longitude is not None:
            widths[longitude.dimensions[0]] = np.abs(np.diff(_edges(np.unwrap(longitude.values, period=360))))
        areas = np.ones(())
        for name, length in zip(quantity.dimensions, quantity.shape, strict=True):
            areas = np.multiply.outer(areas, widths.get(name, np.ones(length)))
        return areas / areas.mean()

    def _axis(self, quantity: Quantity, name: str) -> Coordinate | None:
        axes = (axis for axis in self.coordinates if len(axis.dimensions) == 1 and axis.measures(name))
        return next((axis for axis in axes if axis.dimensions[0] in quantity.dimensions), None)


def descriptive(attributes: Mapping[str, Any]) -> dict[str, str]:
    """Return the attributes that stay true of simulated values."""
    return {name: str(attributes[name]) for name in _DESCRIPTIVE if name in attributes}


def _edges(centers: np.ndarray) -> np.ndarray:
    """Return the boundaries of cells: midway between their centres, and as far beyond the outer ones."""
    if len(centers) == 1:
        return centers[0] + np.array([-0.5, 0.5])
    extended = np.concatenate([[2 * centers[0] - centers[1]], centers, [2 * centers[-1] - centers[-2]]])
    return (extended[:-1] + extended[1:]) / 2

"""The command's `--lattice`: fields as flat states, and a saved model on another size."""

import math
from argparse import Namespace
from dataclasses import replace
from typing import Any

from torch import Tensor

from torch_spopinf.data.axes import SiteFields, site_fields
from torch_spopinf.data.grid import Grid, Quantity
from torch_spopinf.data.readers import Series
from torch_spopinf.errors import DataError, SPOpInfError
from torch_spopinf.nn.models.base_layer import find_layer
from torch_spopinf.nn.models.model import Model, equation_names, given_channel_names
from torch_spopinf.structure.lattice import Lattice, field_shape_of

_DENSE_ONLY = ("rank", "inputs", "period", "cubic", "bounded", "observation_noise", "screen", "exclude")
_LATTICE_ONLY = ("reach", "conserve_mass", "ends", "spectral")
_NOT_SPECTRAL = ("reach", "noise", "stderr")


def check_flags(arguments: Namespace) -> None:
    """Raise if a flag of `fit` makes no sense with a lattice, or without one."""
    for name in (
        name for name in _NOT_SPECTRAL if arguments.spectral and getattr(arguments, name) not in (None, False)
    ):
        raise SPOpInfError(f"--{name} does not go with --spectral. Leave out one of the two.")
    if arguments.spectral and (arguments.constraint == "none" or not arguments.constant):
        raise SPOpInfError("--spectral has a fixed form. Leave out --constraint and --no-constant.")
    allowed = {"observation_noise"} if arguments.from_observations else set()
    for name in (name for name in (_DENSE_ONLY if arguments.lattice else _LATTICE_ONLY) if name not in allowed):
        if getattr(arguments, name) not in (None, []) and getattr(arguments, name) is not False:
            flag = f"--{name.replace('_', '-')}"
            raise SPOpInfError(
                f"{flag} is for a model with an equation for each state, not a stencil. Leave it out, or --lattice."
                if arguments.lattice
                else f"{flag} is for a model on a lattice. Add --lattice N or --lattice NYxNX."
            )


def fields_of(series: Series, shape: tuple[int, ...], file: str, axes: list[Any] | None = None) -> SiteFields | None:
    """Return a file's snapshots as fields on a lattice of this shape, or None if they are not."""
    return site_fields(series.states, shape, file, series.grid, series.variable_shapes, series.has_members, axes)


def fields_to_fit(series: Series, shape: tuple[int, ...], file: str) -> SiteFields:
    fields = fields_of(series, shape, file)
    if fields is not None:
        return fields
    remedy = "Give --lattice the sizes of the field's axes in their order, or say which axes those are with --axes"
    if len(series.states) % math.prod(shape) == 0 and series.states.ndim == 2:
        remedy = "Add --transpose"
    raise DataError(
        f"A snapshot of {file} has shape {tuple(series.states.shape[1:])}, which is no whole number of fields of "
        f"{'x'.join(map(str, shape))} sites. {remedy}."
    )


def lattice_of(fields: SiteFields, arguments: Namespace) -> Lattice:
    """Return the lattice that the flags describe, with the channels that the fields have."""
    shape = arguments.lattice
    if len(ends := arguments.ends or ["periodic"]) not in (1, len(shape)):
        raise SPOpInfError(f"--ends has {len(ends)} entries for {len(shape)} axes. Give one, or one an axis.")
    periodic = [end == "periodic" for end in ends] * (len(shape) // len(ends))
    return Lattice(shape, fields.channels, periodic)


class LatticeFields:
    """Stands in for a basis where a model's flat states are written as fields."""

    def __init__(self, model: Model, lattice: Lattice) -> None:
        self.field_shape = field_shape_of(lattice)
        self.model, self.lattice = model, lattice

    @property
    def grid(self) -> Grid:
        """The axes and coordinates with which the fields are written.

        They come from the file that was last read for the model, or else from the file that it was fitted to. If
        neither had any, the axes are called y and x.
        """
        if source := getattr(find_layer(self.model), "grid", None):
            return Grid.from_json(source)
        axes, shape = ["y", "x"][-len(self.lattice.shape) :], list(self.lattice.shape)
        return Grid([Quantity(name, axes, shape, {}) for name in equation_names(self.model)], [])

    def decode(self, states: Tensor) -> Tensor:
        return states.unflatten(-1, self.field_shape)


def take_coordinates(model: Model, fields: SiteFields) -> None:
    """Have the model's output lie where these fields do, which need not be where the fitted ones did."""
    layer = find_layer(model)
    if layer is None or fields.grid is None:
        return
    by_name = {quantity.name: quantity for quantity in fields.grid.quantities}
    names = given_channel_names(model) or []
    quantities = [by_name[name] for name in names] if set(names) == set(by_name) else fields.grid.quantities
    layer.grid = replace(fields.grid, quantities=quantities).to_json()


def moved(model: Model, shape: tuple[int, ...] | None) -> Model:
    """Return a model on a lattice of this shape, if one is given."""
    if shape is None:
        return model
    own = model.lattice or Lattice(shape)
    return model.on(Lattice(shape, own.channels, own.periodic if len(shape) == len(own.shape) else True))

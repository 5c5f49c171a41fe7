"""The command's `--lattice`: fields as flat states, and a saved model on another size."""

import math
from argparse import Namespace

from torch import Tensor

from torch_spopinf.data.alignment import last_axes
from torch_spopinf.data.grid import Grid, Quantity
from torch_spopinf.data.readers import Series
from torch_spopinf.errors import DataError, SPOpInfError
from torch_spopinf.nn.models.model import Model, equation_names
from torch_spopinf.nn.models.projected import layer_of
from torch_spopinf.structure.lattice import Lattice

_DENSE_ONLY = ("rank", "inputs", "period", "cubic", "bounded", "observation_noise", "screen", "exclude")
_LATTICE_ONLY = ("reach", "conserve_mass", "ends")


def check_flags(arguments: Namespace) -> None:
    """Raise if a flag of `fit` makes no sense with a lattice, or without one."""
    allowed = {"observation_noise"} if arguments.from_observations else set()
    for name in (name for name in (_DENSE_ONLY if arguments.lattice else _LATTICE_ONLY) if name not in allowed):
        if getattr(arguments, name) not in (None, []) and getattr(arguments, name) is not False:
            flag = f"--{name.replace('_', '-')}"
            raise SPOpInfError(
                f"{flag} is for a model with an equation for each state, not a stencil. Leave it out, or --lattice."
                if arguments.lattice
                else f"{flag} describes a stencil. Add --lattice N or --lattice NYxNX."
            )


def lattice_of(series: Series, arguments: Namespace, file: str) -> Lattice:
    """Return the lattice that the flags describe, with as many channels as a snapshot holds fields."""
    shape, snapshot = arguments.lattice, tuple(series.states.shape[1:])
    sites = math.prod(shape)
    if not holds_fields(snapshot, shape):
        remedy = (
            "Add --transpose" if len(series.states) % sites == 0 else "Give the field's own size, with its axes last"
        )
        raise DataError(
            f"A snapshot of {file} has shape {snapshot}, which is no whole number of fields of "
            f"{'x'.join(map(str, shape))} sites. {remedy}."
        )
    if len(ends := arguments.ends or ["periodic"]) not in (1, len(shape)):
        raise SPOpInfError(f"--ends has {len(ends)} entries for {len(shape)} axes. Give one, or one an axis.")
    periodic = [end == "periodic" for end in ends] * (len(shape) // len(ends))
    return Lattice(shape, math.prod(snapshot) // sites, periodic)


def holds_fields(snapshot: tuple[int, ...], shape: tuple[int, ...]) -> bool:
    """Whether a snapshot's last axes are those of a lattice, or it is made of flat fields."""
    flat = snapshot[-1] % math.prod(shape) == 0 if len(snapshot) == 1 else snapshot[1:] == (math.prod(shape),)
    return flat or snapshot[-len(shape) :] == shape


def note_source(model: Model, series: Series | None) -> None:
    """Give a stencil the names and the axes of the file that it was fitted to."""
    if model.lattice is not None and series is not None:
        layer = layer_of(model)
        layer.channel_names = names_of_channels(series, model.lattice)
        layer.axes = last_axes(series.grid, len(model.lattice.shape))


def names_of_channels(series: Series, lattice: Lattice) -> list[str] | None:
    """Return those of a file's variables, if each is one channel."""
    quantities = series.grid.quantities if series.grid else []
    return [each.name for each in quantities] if len(quantities) == lattice.channels > 1 else None


class LatticeFields:
    """Stands in for a basis where a model's flat states are written as fields."""

    def __init__(self, model: Model, lattice: Lattice) -> None:
        self.field_shape = (lattice.channels,) * (lattice.channels > 1) + lattice.shape
        axes = ["y", "x"][-len(lattice.shape) :]
        self.grid = Grid([Quantity(name, axes, list(lattice.shape), {}) for name in equation_names(model)], [])

    def decode(self, states: Tensor) -> Tensor:
        return states.unflatten(-1, self.field_shape)


def moved(model: Model, shape: tuple[int, ...] | None) -> Model:
    """Return a model on a lattice of this shape, if one is given."""
    if shape is None:
        return model
    own = model.lattice or Lattice(shape)
    return model.on(Lattice(shape, own.channels, own.periodic if len(shape) == len(own.shape) else True))

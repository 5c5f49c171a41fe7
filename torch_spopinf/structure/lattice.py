"""A regular grid of sites, and each site's neighbours on it.

A flat state is ``(channels, *shape)`` in row-major order. A model without a lattice counts as one site, whose channels
are all its states.
"""

import itertools
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from torch_spopinf._tensors import as_count, as_tensor, check_flag
from torch_spopinf.errors import DataError, SPOpInfError, wording
from torch_spopinf.typing import ArrayLike, Trajectories

Offset = tuple[int, ...]


@dataclass(frozen=True, init=False)
class Lattice:
    """A grid of evenly spaced sites along one or two axes.

    A model on a lattice works on *flat states* of length ``r``. A flat state holds the field ``(channels, *shape)`` in
    row-major order.

    Args:
        shape: The number of sites, or ``(ny, nx)``.
        channels: The number of variables at each site.
        periodic: One flag, or one for each axis. Beyond the ends of an axis that is not periodic, the field is zero.

    Example:
        >>> import torch
        >>> import torch_spopinf as sp
        >>> lattice = sp.Lattice((4, 6), channels=2)
        >>> lattice.dim
        48
        >>> lattice.fields(torch.zeros(10, 48)).shape
        torch.Size([10, 2, 4, 6])
    """

    shape: tuple[int, ...]
    channels: int
    periodic: tuple[bool, ...]

    def __init__(self, shape: int | Sequence[int], channels: int = 1, periodic: bool | Sequence[bool] = True) -> None:
        sizes = tuple(shape) if isinstance(shape, Iterable) else (shape,)
        flags = tuple(periodic) if isinstance(periodic, Iterable) else (periodic,) * len(sizes)
        if len(sizes) not in (1, 2):
            raise SPOpInfError(f"A lattice has one or two axes, not {len(sizes)}. Count variables as its channels.")
        if len(flags) != len(sizes):
            raise SPOpInfError(f"periodic has {len(flags)} flags for {len(sizes)} axes. Give one, or one an axis.")
        for flag in flags:
            check_flag(flag, "periodic")
        object.__setattr__(self, "shape", tuple(as_count(size, "A lattice's size", least=2) for size in sizes))
        object.__setattr__(self, "channels", as_count(channels, "channels"))
        object.__setattr__(self, "periodic", tuple(map(bool, flags)))

    @property
    def sites(self) -> int:
        """The number of sites."""
        return math.prod(self.shape)

    @property
    def dim(self) -> int:
        """The length of a flat state."""
        return self.channels * self.sites

    def describe(self) -> str:
        """Describe the lattice.

        Returns:
            Its size in words, as messages give it.
        """
        channels = f" with {self.channels} channels" * (self.channels > 1)
        return f"{' x '.join(map(str, self.shape))} sites{channels}"

    def fields(self, states: ArrayLike) -> Tensor:
        """Reshape flat states to fields.

        Args:
            states: ``(..., r)``.

        Returns:
            The fields, ``(..., channels, *shape)``.
        """
        states = states if isinstance(states, Tensor) else as_tensor(states, "states")
        self.require_fit(states, "states")
        return states.unflatten(-1, (self.channels, *self.shape))

    def padded(self, fields: Tensor, margin: int, first_axis: int | None = None) -> Tensor:
        """Add ghost cells around fields: copies on a periodic axis, and otherwise zeros.

        Args:
            fields: A tensor that has the axes of the lattice.
            margin: The number of sites to add at each end.
            first_axis: Where the axes of the lattice begin. Default: they are the last axes.

        Returns:
            The larger fields.
        """
        first_axis = fields.ndim - len(self.shape) if first_axis is None else first_axis
        for axis, (size, periodic) in enumerate(zip(self.shape, self.periodic, strict=True), first_axis):
            if margin:
                around = fields if margin <= size else torch.cat([fields] * math.ceil(margin / size), axis)
                ends = around.narrow(axis, around.shape[axis] - margin, margin), around.narrow(axis, 0, margin)
                before, after = ends if periodic else map(torch.zeros_like, ends)
                fields = torch.cat([before, fields, after], axis)
        return fields

    def window(self, padded: Tensor, offset: Offset, margin: int = 0, first_axis: int | None = None) -> Tensor:
        """Show at each site its neighbour at an offset.

        Args:
            padded: The result of `padded`.
            offset: The shift along each axis.
            margin: The number of ghost cells to keep at each end.
            first_axis: Where the axes of the lattice begin. Default: they are the last axes.

        Returns:
            A view of the padded fields.
        """
        first_axis = padded.ndim - len(self.shape) if first_axis is None else first_axis
        for axis, (size, shift) in enumerate(zip(self.shape, offset, strict=True), first_axis):
            padded = padded.narrow(axis, (padded.shape[axis] - size) // 2 + shift - margin, size + 2 * margin)
        return padded

    def require_fit(self, values: Trajectories, name: str) -> None:
        """Check that data hold flat states of this lattice along their last axis.

        Args:
            values: An array, or a list of arrays.
            name: The name of the data, for the message.

        Raises:
            DataError: If they do not.
        """
        parts: Any = values if type(values) in (list, tuple) else [values]
        for part in parts:
            shape = tuple(getattr(part, "shape", ()))
            if shape and shape[-1] != self.dim:
                raise DataError(
                    f"{name} has shape {shape}, but a lattice of {self.describe()} has {self.dim:,} values a state. "
                    + self._remedy(shape)
                )

    def _remedy(self, shape: tuple[int, ...]) -> str:
        last_axes = shape[-len(self.shape) :]
        if last_axes != self.shape and sorted(last_axes) == sorted(self.shape):
            return f"Its last axes have another order than the lattice's {self.shape}. Swap them, in one or the other."
        if any(math.prod(shape[first:]) == self.dim for first in range(len(shape))):
            return "Flatten each field, with the channels first and then the sites in row-major order."
        if shape[0] == self.dim:
            return f"Time runs along the first axis, so {wording('transpose it', 'add --transpose')}."
        return wording(
            "Give the lattice the field's size; a fitted model moves by model.on(lattice).", "Check --lattice."
        )


@dataclass(frozen=True)
class Neighbourhood:
    """What a site sees: each channel at the `offsets` within a `reach` along every axis, `size` values in all."""

    lattice: Lattice
    reach: int

    @cached_property
    def offsets(self) -> list[Offset]:
        return list(itertools.product(range(-self.reach, self.reach + 1), repeat=len(self.lattice.shape)))

    @property
    def size(self) -> int:
        return self.lattice.channels * len(self.offsets)

    @property
    def members(self) -> list[tuple[int, Offset]]:
        """The channel and the offset of each value."""
        return list(itertools.product(range(self.lattice.channels), self.offsets))

    @property
    def own(self) -> slice:
        """The site's own channels among them."""
        return slice(len(self.offsets) // 2, None, len(self.offsets))

    def gather(self, states: Tensor) -> Tensor:
        """Return the values ``(size, n * sites)`` that each site of states ``(n, r)`` sees."""
        padded = self.lattice.padded(self.lattice.fields(states).transpose(0, 1), self.reach)
        return torch.stack([self.lattice.window(padded, offset) for offset in self.offsets], dim=1).view(self.size, -1)

    def convolve(self, kernel: Tensor, states: Tensor) -> Tensor:
        """Apply weights ``(channels, size)`` at every site of states ``(..., r)``."""
        return from_channels(kernel @ self.gather(states.reshape(-1, self.lattice.dim)), states)

    def labels(self, names: Sequence[str]) -> list[str]:
        """Return each value in words, given the channels' names: ``u[i-1]``, or ``u[j,i+1]`` in two dimensions."""
        axes = "ji"[-len(self.lattice.shape) :]

        def place(offset: Offset) -> str:
            return ",".join(f"{axis}{shift:+}" if shift else axis for axis, shift in zip(axes, offset, strict=True))

        return [f"{names[channel]}[{place(offset)}]" for channel, offset in self.members]


def by_site(states: Tensor, channels: int) -> Tensor:
    """Return a view ``(..., sites, channels)`` of flat states."""
    return states.unflatten(-1, (channels, -1)).mT


def as_site_rows(states: Tensor, channels: int) -> Tensor:
    """Return every site of flat states as a row, ``(n, channels)``."""
    return by_site(states, channels).reshape(-1, channels)


def at_every_site(values: Tensor, dim: int) -> Tensor:
    """Return one value a channel ``(..., channels)`` as flat states."""
    return values[..., None].expand(*values.shape, dim // values.shape[-1]).flatten(-2)


def from_channels(values: Tensor, like: Tensor) -> Tensor:
    """Return values ``(channels, n * sites)`` as flat states in the shape of `like`."""
    return values.view(len(values), -1, like.shape[-1] // len(values)).transpose(0, 1).reshape(like.shape)


def field_shape_of(lattice: Lattice) -> tuple[int, ...]:
    """Return the shape in which users give and get one field. It has an axis of channels only if there are several."""
    return lattice.shape if lattice.channels == 1 else (lattice.channels, *lattice.shape)

"""The linear part of a drift, in the variables where it is a few small matrices."""

from collections.abc import Callable
from typing import NamedTuple, Self

import torch
from torch import Tensor

from torch_spopinf._devices import widened
from torch_spopinf.structure.lattice import Lattice


class LinearPart(NamedTuple):
    """The matrix ``L`` of a dense model, or that of each wavenumber of a model on a periodic lattice.

    The *modes* of states ``(n, r)`` are those states themselves, or on a lattice their Fourier coefficients
    ``(n, *wavenumbers, channels)``.

    Attributes:
        matrices: ``(r, r)``, or complex ``(*wavenumbers, channels, channels)``. They have double precision.
        bilinear: ``(m, r, r)``: what each input adds to ``L``, if inputs multiply the states.
    """

    matrices: Tensor
    bilinear: Tensor | None = None
    lattice: Lattice | None = None

    @classmethod
    def on(cls, lattice: Lattice, function: Callable[[Tensor], Tensor], like: Tensor) -> Self:
        """Return the linear part that a `function` of flat states is. It must treat all the sites alike."""
        blank = cls(like, None, lattice)
        return cls(blank.matrices_of(function, like), None, lattice)

    @property
    def inputs(self) -> int:
        """The number of inputs on which ``L`` depends."""
        return 0 if self.bilinear is None else len(self.bilinear)

    def under(self, inputs: Tensor) -> Tensor:
        """Return the matrices for each row of `inputs` ``(n, m)``."""
        matrices = self.matrices.expand(len(inputs), *self.matrices.shape)
        return matrices if self.bilinear is None else matrices + torch.tensordot(inputs, self.bilinear, dims=1)

    def to_modes(self, states: Tensor) -> Tensor:
        if self.lattice is None:
            return states
        return torch.fft.rfftn(self.lattice.fields(states), s=self.lattice.shape).movedim(1, -1)

    def from_modes(self, modes: Tensor) -> Tensor:
        if self.lattice is None:
            return modes
        return torch.fft.irfftn(modes.movedim(-1, 1), s=self.lattice.shape).flatten(1)

    def matrices_of(self, function: Callable[[Tensor], Tensor], like: Tensor) -> Tensor:
        """Return the matrices of another linear function of the states, from its response to each channel's impulse.

        The function is called on the device and in the dtype of `like`.
        """
        channels = len(self.matrices) if self.lattice is None else self.lattice.channels
        sites = 1 if self.lattice is None else self.lattice.sites
        impulses = torch.nn.functional.pad(like.new_ones(channels).diag()[..., None], (0, sites - 1)).flatten(1)
        return self.to_modes(widened(function(impulses))).movedim(0, -1)

    def __call__(self, states: Tensor, signals: Tensor | None = None) -> Tensor:
        """Return ``L a`` for float64 states ``(n, r)``, under signals ``(k,)`` that all of them share."""
        return self.from_modes(times(self.at(signals), self.to_modes(states)))

    def at(self, signals: Tensor | None) -> Tensor:
        """Return the matrices under signals ``(k,)``."""
        return self.matrices if signals is None else self.under(signals[None, : self.inputs])[0]


def times(matrices: Tensor, modes: Tensor) -> Tensor:
    """Return the product of matrices ``(..., c, c)`` and modes ``(..., c)``."""
    if matrices.ndim == 2:
        return modes @ matrices.T
    if matrices.shape[-1] == 1:
        return matrices[..., 0] * modes
    return (matrices @ modes[..., None])[..., 0]

"""The Fourier modes of a periodic lattice, and products of fields without aliasing.

Wavenumbers are in radians for each site, so they run up to π. The *modes* of flat states ``(n, r)`` are complex, with
the shape ``(n, channels, *waves)``. The last axis holds only the wavenumbers from zero up, since the fields are real.
"""

import math
from functools import lru_cache

import torch
from torch import Tensor

from torch_spopinf.structure.lattice import Lattice

BAND_WIDTH = 0.5  # in units of the lowest wavenumber that the lattice has


class Fourier:
    """The tables of one lattice, on one device and in one precision.

    Attributes:
        wavenumbers: For each axis, ``(*waves)``.
        size: ``(*waves)``: the length of the wave vector.
        multiplicity: ``(*waves)``: 2 where a mode also stands for its mirror image, and otherwise 1.
        bands: ``(*waves)``: the number of each mode's band of `size`. Band 0 is the mean alone.
        band_sizes: ``(bands,)``: the mean `size` in each.
    """

    def __init__(self, lattice: Lattice, device: torch.device, dtype: torch.dtype) -> None:
        self.lattice, self.shape = lattice, lattice.shape
        exact = {"dtype": torch.float64, "device": "cpu"}
        axes = [torch.fft.fftfreq(size, **exact) for size in self.shape[:-1]]
        axes.append(torch.fft.rfftfreq(self.shape[-1], **exact))
        cycles = torch.meshgrid(*axes, indexing="ij")
        size = 2 * math.pi * torch.stack(cycles).norm(dim=0)
        _, bands = (size * max(self.shape) / (2 * math.pi * BAND_WIDTH)).round().unique(return_inverse=True)
        band_sizes = bands.flatten().bincount(size.flatten()) / bands.flatten().bincount()
        # The shortest wave along an axis has no sine, and so no derivative.
        resolved = torch.stack(cycles).abs().amax(0) < 0.5 - 1e-9
        has_mirror = (cycles[-1] > 0) & (cycles[-1] < 0.5 - 1e-9)

        def placed(table: Tensor) -> Tensor:
            return table.to(dtype).to(device)

        self.wavenumbers = [placed(2 * math.pi * each) for each in cycles]
        self.size, self.band_sizes, self.bands = placed(size), placed(band_sizes), bands.to(device)
        self.multiplicity, self.resolved = placed(1 + has_mirror), placed(resolved)
        self.laplacian = placed(-size.square())
        self.inverse_laplacian = placed((-1 / size.square()).where(size > 0, 0))
        self.derivatives = torch.stack([1j * each * self.resolved for each in self.wavenumbers])
        self.fine_shape = tuple(3 * size // 2 for size in self.shape)

    def to_modes(self, states: Tensor) -> Tensor:
        """The modes are the amplitudes of the waves, so the first is the field's mean."""
        return torch.fft.rfftn(states.unflatten(-1, (-1, *self.shape)), s=self.shape, norm="forward")

    def from_modes(self, modes: Tensor) -> Tensor:
        return torch.fft.irfftn(modes, s=self.shape, norm="forward").flatten(-1 - len(self.shape))

    def filtered(self, states: Tensor, gains: Tensor) -> Tensor:
        """Return states ``(..., r)`` with each mode multiplied by its gain ``(channels, *waves)``."""
        return self.from_modes(gains * self.to_modes(states))

    def power(self, states: Tensor) -> Tensor:
        """Return the mean of each mode's squared size over states ``(n, r)``, as ``(channels, *waves)``."""
        return self.to_modes(states).abs().square().mean(0)

    def mean_over_modes(self, values: Tensor) -> Tensor:
        """Return the mean of ``(channels, *waves)`` over all the modes and their mirror images."""
        return (values * self.multiplicity).flatten(1).sum(1) / self.lattice.sites

    def advection(self, modes: Tensor) -> Tensor:
        """Return ``u u_x`` in one dimension, and in two ``J(ψ, ω)`` for a vorticity ``ω = Δψ``.

        It conserves the sum of squares exactly, and in two dimensions the kinetic energy too.
        """
        if len(self.shape) == 1:
            return self.derivatives[0] * self.from_fine(self.on_fine(self.resolved * modes).square()) / 2
        stream, vorticity = (self.fine_gradient(each) for each in (self.inverse_laplacian * modes, modes))
        return self.from_fine(jacobian(stream, vorticity))

    def fine_gradient(self, modes: Tensor) -> Tensor:
        """Return the derivatives along each axis on the fine grid, ``(axes, ..., *fine_shape)``."""
        factors = self.derivatives.view(-1, *[1] * (modes.ndim - len(self.shape)), *self.size.shape)
        return self.on_fine(factors * modes)

    def on_fine(self, modes: Tensor) -> Tensor:
        """Return the fields on a grid that is 3/2 as fine, where a product has no aliases (Orszag, 1971)."""
        if len(self.shape) == 2:
            rows, positive = self.shape[0], (self.shape[0] + 1) // 2
            gap = modes.new_zeros(*modes.shape[:-2], self.fine_shape[0] - rows, modes.shape[-1])
            modes = torch.cat([modes[..., :positive, :], gap, modes[..., positive:, :]], dim=-2)
        return torch.fft.irfftn(modes, s=self.fine_shape, norm="forward")

    def from_fine(self, fields: Tensor) -> Tensor:
        """Transform fields on the grid of `on_fine` to modes, and drop the waves that are too short for the lattice."""
        modes = torch.fft.rfftn(fields, s=self.fine_shape, norm="forward")[..., : self.size.shape[-1]]
        if len(self.shape) == 2:
            positive, negative = (self.shape[0] + 1) // 2, self.shape[0] // 2
            modes = torch.cat([modes[..., :positive, :], modes[..., -negative:, :]], dim=-2)
        return self.resolved * modes

    def resampled(self, values: Tensor, source: "Fourier") -> Tensor:
        """Interpolate values ``(..., *waves)`` of another lattice's modes linearly to the wavenumbers of this one."""
        for axis, (old, new) in enumerate(zip(source.shape, self.shape, strict=True), -len(self.shape)):
            numbers = torch.arange(self.size.shape[axis], device=values.device)
            places = numbers.to(self.size) * old / new
            below, last = places.floor().long(), values.shape[axis] - 1
            above = (below + 1).clamp(max=last) if axis == -1 else (below + 1) % old
            share = (places - below).view(-1, *[1] * (-1 - axis))
            lower, upper = values.index_select(axis, below.clamp(max=last)), values.index_select(axis, above)
            values = lower + share * (upper - lower)
        return values

    def resampled_bands(self, values: Tensor, source: "Fourier") -> Tensor:
        """Carry values ``(..., bands)`` over from another lattice: each band takes the value of the nearest one there.

        Band 0 is the mean of the field. It keeps its own value, and no wave takes that value, however long it is.
        """
        nearest = (self.band_sizes[:, None] - source.band_sizes[1:]).abs().argmin(1) + 1
        return values[..., nearest * (self.band_sizes > 0)]


def jacobian(first: Tensor, second: Tensor) -> Tensor:
    """Return ``J(a, b) = a_x b_y - a_y b_x`` from the gradients of two fields, whose axes are ``(y, x)``."""
    return first[1] * second[0] - first[0] * second[1]


def fourier_of(lattice: Lattice, like: Tensor) -> Fourier:
    """Return the tables of a lattice on the device and in the precision of a tensor."""
    return _tables(lattice, like.device, torch.promote_types(like.real.dtype, torch.float32))


@lru_cache(32)
def _tables(lattice: Lattice, device: torch.device, dtype: torch.dtype) -> Fourier:
    with torch.inference_mode(False):  # a table that a filter has made must serve gradients later
        return Fourier(lattice, device, dtype)

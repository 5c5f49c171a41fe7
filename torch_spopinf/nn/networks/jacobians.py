"""The built-in features of a spectral closure for two-dimensional turbulence."""

import math
from typing import Any

import torch
from torch import Tensor, nn

from torch_spopinf.errors import DataError
from torch_spopinf.nn.files.portable import portable
from torch_spopinf.structure.fourier import Fourier, fourier_of, jacobian
from torch_spopinf.structure.lattice import Lattice


@portable
class Jacobians(nn.Module):
    """The terms ``J(ψ, Δψ)``, ``J(ψ, Δ²ψ)`` and ``J(Δψ, Δ²ψ)`` of a vorticity ``ω = Δψ``, without aliasing.

    ``J(a, b)`` is ``a_x b_y - a_y b_x``, with the derivatives in units of the grid spacing. Pass it as the `features`
    of a `SpectralLayer` on two axes. Each channel is taken as a vorticity of its own.
    """

    count = 3

    def forward(self, states: Tensor) -> Tensor:
        """Return the terms ``(n, 3, r)`` of square fields of one channel, given as flat states ``(n, r)``."""
        side = math.isqrt(states.shape[-1])
        if side**2 != states.shape[-1]:
            raise DataError(f"The states have {states.shape[-1]} values, which make no square. Use a SpectralLayer.")
        fourier = fourier_of(Lattice((side, side)), states)
        return fourier.from_modes(self.of_modes(fourier, fourier.to_modes(states)))

    def of_modes(self, fourier: Fourier, modes: Tensor) -> Tensor:
        """Return the modes of the terms, ``(n, 3, channels, *waves)``, from those of the vorticity."""
        fields = torch.stack([fourier.inverse_laplacian * modes, modes, fourier.laplacian * modes], dim=1)
        stream, vorticity, diffused = fourier.fine_gradient(fields).unbind(2)
        terms = [jacobian(stream, vorticity), jacobian(stream, diffused), jacobian(vorticity, diffused)]
        return fourier.from_fine(torch.stack(terms, dim=1))

    def _move_to(self, lattice: Lattice, earlier: Lattice) -> None:
        pass

    def _arguments(self) -> dict[str, Any]:
        return {}

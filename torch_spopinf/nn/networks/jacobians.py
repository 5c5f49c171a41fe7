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
    """Three nonlinear terms of a vorticity, to pass as the ``features`` of a `SpectralLayer` on two axes.

    With the vorticity ``ω = Δψ`` and ``J(a, b) = a_x b_y - a_y b_x``, the terms are ``J(ψ, Δψ)``, ``J(ψ, Δ²ψ)`` and
    ``J(Δψ, Δ²ψ)``. They are computed without aliasing, and the derivatives are in units of the grid spacing. Each
    channel counts as a vorticity of its own.
    """

    count = 3

    def forward(self, states: Tensor) -> Tensor:
        """Evaluate the terms on square fields of one channel.

        Args:
            states: The vorticity, as flat states ``(n, r)``.

        Returns:
            The three terms, ``(n, 3, r)``.
        """
        side = math.isqrt(states.shape[-1])
        if side**2 != states.shape[-1]:
            raise DataError(f"The states have {states.shape[-1]} values, which make no square. Use a SpectralLayer.")
        fourier = fourier_of(Lattice((side, side)), states)
        return fourier.from_modes(self.of_modes(fourier, fourier.to_modes(states)))

    def of_modes(self, fourier: Fourier, modes: Tensor) -> Tensor:
        """Evaluate the terms in Fourier space, as the layer does.

        Args:
            fourier: The wavenumbers of the lattice.
            modes: The modes of the vorticity, ``(n, channels, *waves)``.

        Returns:
            The modes of the terms, ``(n, 3, channels, *waves)``.
        """
        fields = torch.stack([fourier.inverse_laplacian * modes, modes, fourier.laplacian * modes], dim=1)
        stream, vorticity, diffused = fourier.fine_gradient(fields).unbind(2)
        terms = [jacobian(stream, vorticity), jacobian(stream, diffused), jacobian(vorticity, diffused)]
        return fourier.from_fine(torch.stack(terms, dim=1))

    def _move_to(self, lattice: Lattice, earlier: Lattice) -> None:
        pass

    def _arguments(self) -> dict[str, Any]:
        return {}

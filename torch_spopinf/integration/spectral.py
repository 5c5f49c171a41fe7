"""The drift and the memory of a model whose coefficients belong to wavenumbers."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torch_spopinf.integration.lattices import without_means
from torch_spopinf.integration.memory import SiteTerm
from torch_spopinf.structure.fourier import Fourier
from torch_spopinf.structure.lattice import at_every_site
from torch_spopinf.structure.linear import LinearPart
from torch_spopinf.structure.memory import Memory


class SpectralOperators(NamedTuple):
    """The coefficients of ``L(k) û + D(k) + c Â + Σ θ(band) φ̂``."""

    linear: Tensor  # complex (channels, channels, *waves)
    constant: Tensor  # complex (channels, *waves)
    advection: Tensor  # (1,), or empty without that term
    features: Tensor  # (features, channels, bands)


class SpectralTerms(NamedTuple):
    """The functions that those coefficients multiply, and the part of the drift that has none."""

    fourier: Fourier
    has_advection: bool
    features: (
        Callable[[Tensor, Tensor], Tensor] | None
    )  # from states and their modes to (n, features, channels, *waves)
    known: Callable[[Tensor], Tensor] | None  # on flat states

    def drift(self, operators: SpectralOperators) -> Callable[[Tensor], Tensor]:
        """Return the whole drift as a function of flat states ``(..., r)``."""
        fourier = self.fourier
        on_features = operators.features[..., self.fourier.bands]

        def drift(states: Tensor) -> Tensor:
            rows = states.reshape(-1, states.shape[-1])
            modes = fourier.to_modes(rows)
            rates = (operators.linear * modes[:, None]).sum(2) + operators.constant
            if self.has_advection:
                rates = rates + operators.advection * fourier.advection(modes)
            if self.features is not None:
                rates = rates + (on_features * self.features(rows, modes)).sum(1)
            values = fourier.from_modes(rates)
            return (values if self.known is None else values + self.known(rows)).view(states.shape)

        return drift

    def linear_part(self, operators: SpectralOperators) -> LinearPart:
        matrices = operators.linear.movedim((0, 1), (-2, -1))
        return LinearPart(matrices.to(torch.complex128), None, self.fourier.lattice)


class BandTerm(SiteTerm):
    """Applies a memory whose weights belong to bands, with a noise of a `pattern` ``(channels, *waves)``."""

    def __init__(self, memory: Memory, fourier: Fourier, pattern: Tensor, conserves_mass: bool) -> None:
        super().__init__(memory)
        self.fourier = fourier
        self.pattern = pattern
        self.conserves_mass = conserves_mass
        _, on_states, on_residuals = memory.lags.split(memory.weights)
        blocks = torch.cat([on_states[:1], on_residuals]).unflatten(-1, (memory.lags.dim, -1))
        self.weights = blocks.transpose(0, 1).flatten(1, 2)[..., fourier.bands]  # (channels, regressors, *waves)
        self.center = at_every_site(memory.center, fourier.lattice.dim)

    def linear(self, states: Sequence[Tensor], residuals: Sequence[Tensor]) -> Tensor:
        seen = torch.cat([states[-1] - self.center, *(residuals[-lag] for lag in self.memory.lags.steps)], dim=1)
        return self.fourier.from_modes((self.weights * self.fourier.to_modes(seen)[:, None]).sum(2))

    def kicks(self, increments: Tensor) -> Tensor:
        mixed = self.memory.noise @ increments.unflatten(-1, (self.memory.lags.dim, -1))
        return self.fourier.filtered(mixed.flatten(-2), self.pattern)

    def conserved(self, residual: Tensor) -> Tensor:
        return without_means(residual, self.memory.lags.dim) if self.conserves_mass else residual

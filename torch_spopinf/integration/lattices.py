"""The term of a memory on a stencil, whose weights are the same at every site."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torch_spopinf.integration.memory import SiteTerm
from torch_spopinf.structure.lattice import Neighbourhood, at_every_site
from torch_spopinf.structure.memory import Memory


class SiteMemory(NamedTuple):
    """The `memory` of one site's channels, which sees the states and the residuals in its `neighbourhood`."""

    memory: Memory
    neighbourhood: Neighbourhood
    conserves_mass: bool  # then each channel's mean over the sites is taken out of what the memory adds
    noise_neighbourhood: Neighbourhood
    kernel: Tensor  # (channels, m): the weights on the increments there, in place of the memory's own noise


class StencilTerm(SiteTerm):
    """Applies the memory of one site at every site."""

    def __init__(self, site: SiteMemory) -> None:
        super().__init__(site.memory)
        self.site = site
        self.constant, on_states, on_residuals = site.memory.lags.split(site.memory.weights)
        blocks = torch.cat([on_states, on_residuals]).unflatten(-1, (site.memory.lags.dim, -1))
        self.weights = blocks.permute(3, 1, 0, 2).flatten(2).flatten(0, 1)  # (offsets * channels, lags * channels)
        self.center = at_every_site(site.memory.center, site.neighbourhood.lattice.dim)

    def linear(self, states: Sequence[Tensor], residuals: Sequence[Tensor]) -> Tensor:
        """Summing over the lags first leaves only one field to shift for each offset."""
        around = self.site.neighbourhood
        lags = self.memory.lags.steps
        lattice = around.lattice
        offsets = [states[-1 - lag] - self.center for lag in (0, *lags)]
        seen = torch.cat([*offsets, *(residuals[-lag] for lag in lags)], dim=1)
        sums = self.weights @ seen.unflatten(1, (-1, lattice.sites))
        padded = lattice.padded(sums.view(len(seen), -1, lattice.channels, *lattice.shape), around.reach).unbind(1)
        parts = [lattice.window(field, offset) for field, offset in zip(padded, around.offsets, strict=True)]
        return (sum(parts[1:], parts[0]).flatten(2) + self.constant).flatten(1)

    def kicks(self, increments: Tensor) -> Tensor:
        return self.site.noise_neighbourhood.convolve(self.site.kernel, increments)

    def conserved(self, residual: Tensor) -> Tensor:
        return without_means(residual, self.memory.lags.dim) if self.site.conserves_mass else residual


def without_means(states: Tensor, channels: int) -> Tensor:
    """Return flat states ``(n, r)`` less each channel's mean over the sites."""
    fields = states.unflatten(1, (channels, -1))
    return (fields - fields.sum(-1, keepdim=True) / fields.shape[-1]).flatten(1)

"""A closure whose weights are the same at every site of a lattice."""

from itertools import pairwise
from typing import Any, Self

import torch
from torch import Tensor, nn
from torch.nn.functional import silu

from torch_spopinf._limits import require_memory
from torch_spopinf._tensors import as_count, as_finite, check_flag
from torch_spopinf.errors import SPOpInfError
from torch_spopinf.integration.sde import Drift
from torch_spopinf.nn.networks.closures import DEEPEST, HORIZON, StateNetwork
from torch_spopinf.structure.lattice import Lattice, Neighbourhood, by_site


class ConvClosure(StateNetwork):
    """A convolutional network on standardised channels. It starts at zero, and levels off far from the data.

    Each hidden layer sees the next site along every axis, so the whole sees `depth` sites away.

    Args:
        width: The number of channels in each of the `depth` hidden layers.
        conserve_mass: Whether it gives the flux from each site to the next, and the drift is their difference. No flux
            passes the ends of an axis that is not periodic.
        dtype: That of the weights. States of any dtype are accepted, and answered in their own.
    """

    def __init__(
        self,
        lattice: Lattice,
        width: int = 32,
        depth: int = 3,
        *,
        conserve_mass: bool = False,
        device: torch.device | str | None = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        if not isinstance(lattice, Lattice):
            raise SPOpInfError(f"lattice is {lattice!r}. Pass the layer's Lattice.")
        super().__init__(lattice.channels, 0, None, device)
        check_flag(conserve_mass, "conserve_mass")
        self.lattice, self.dim, self.conserve_mass = lattice, lattice.dim, bool(conserve_mass)
        self.width, self.depth, taps = as_count(width, "width"), as_count(depth, "depth"), 3 ** len(lattice.shape)
        if depth > DEEPEST:
            raise SPOpInfError(f"depth is {depth}. Choose at most {DEEPEST}, or write a module of your own.")
        require_memory(8 * taps * depth * width**2, "This network", "Choose a smaller width.")
        sizes = [(taps * m, n) for m, n in pairwise([lattice.channels, *[width] * depth])]
        sizes.append((width, lattice.channels * (len(lattice.shape) if conserve_mass else 1)))
        self.layers = nn.ModuleList(nn.Linear(m, n, device=device, dtype=dtype) for m, n in sizes)
        for parameter in self.layers[-1].parameters():
            nn.init.zeros_(parameter)

    def normalize(self, mean: Any, spread: Any, size: Any) -> Self:
        """Set the mean, the standard deviation and the output's size: numbers, one a channel, or one a state."""
        parts = (as_finite(part, "A scale") for part in (mean, spread, size))
        channels = self.lattice.channels
        return super().normalize(
            *(by_site(part, channels).mean(0) if part.shape == (self.dim,) else part for part in parts)
        )

    def _is_blank(self) -> bool:
        """What was learned counts too."""
        return super()._is_blank() and not any(parameter.any() for parameter in self.layers[-1].parameters())

    def _function(self, dtype: torch.dtype) -> Drift:
        """Convolutions are products with shifted copies, which every device and ONNX's float64 have."""
        lattice, (*hidden, last), own_dtype = self.lattice, self.layers, next(self.parameters()).dtype
        offsets = Neighbourhood(lattice, 1).offsets

        def closure(states: Tensor) -> Tensor:
            sites = by_site(states.reshape(-1, self.dim), lattice.channels).unflatten(1, lattice.shape)
            values = HORIZON * ((sites - self.mean) / (HORIZON * self.spread)).to(own_dtype).tanh()
            for layer in hidden:
                padded = lattice.padded(values, 1, first_axis=1)
                values = silu(layer(torch.cat([lattice.window(padded, each, first_axis=1) for each in offsets], -1)))
            values = last(values).unflatten(-1, (-1, lattice.channels)) * self.size  # differenced in float64
            rates = self._convergence(values) if self.conserve_mass else values[..., 0, :]
            return rates.flatten(1, -2).mT.reshape(states.shape)

        return closure

    def _convergence(self, fluxes: Tensor) -> Tensor:
        """Return what comes in less what goes out, for fluxes ``(n, *shape, axes, channels)`` to the next site."""
        gains = []
        for axis, (flux, periodic) in enumerate(zip(fluxes.unbind(-2), self.lattice.periodic, strict=True), 1):
            inner, end = flux.split([flux.shape[axis] - 1, 1], axis)
            end = end if periodic else torch.zeros_like(end)
            gains.append(torch.cat([end, inner], axis) - torch.cat([inner, end], axis))
        return sum(gains[1:], gains[0])

    def _move_to(self, lattice: Lattice) -> None:
        self.lattice, self.dim = lattice, lattice.dim

    def _arguments(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in ("lattice", "width", "depth", "conserve_mass")}

"""A closure whose weights are the same at every site of a lattice."""

from itertools import pairwise
from typing import Any, Self

import torch
from torch import Tensor, nn
from torch.nn.functional import conv2d, silu

from torch_spopinf._limits import require_memory
from torch_spopinf._tensors import as_count, as_finite, check_flag
from torch_spopinf.errors import SPOpInfError
from torch_spopinf.integration.sde import Drift
from torch_spopinf.nn.calls.builtin import has_hooks
from torch_spopinf.nn.files.portable import portable
from torch_spopinf.nn.networks.closures import DEEPEST, HORIZON, StateNetwork
from torch_spopinf.structure.lattice import Lattice, Neighbourhood, by_site
from torch_spopinf.typing import ArrayLike


@portable
class ConvClosure(StateNetwork):
    """A convolutional closure for a model on a lattice.

    It works on standardised channels, starts at zero, and levels off far from the data. Each hidden layer sees one site
    further along every axis.

    Args:
        lattice: The lattice of the layer.
        width: The number of channels in each hidden layer.
        depth: The number of hidden layers.
        conserve_mass: Whether the network gives the flux from each site to the next, so that the drift is a difference
            of fluxes. No flux passes the ends of an axis that is not periodic.
        device: The device of the parameters. Default: torch's default device.
        dtype: The precision of the weights. Default: torch's default. States of any precision are accepted, and the
            result has their precision.

    Example:
        >>> import torch_spopinf as sp
        >>> plane = sp.Lattice((16, 16))
        >>> hybrid = sp.HybridSDE(sp.StencilLayer(plane, reach=1), sp.ConvClosure(plane, width=8))
        >>> hybrid.on(sp.Lattice((64, 64))).dim
        4096
    """

    uses_shifted_copies = False  # in place of torch's convolutions, while the closure is exported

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

    def normalize(self, mean: ArrayLike, spread: ArrayLike, size: ArrayLike) -> Self:
        """Set the scales of the network's input and output. `HybridSDE.normalize` takes them from data.

        This changes the function that trained weights stand for, so call it before training.

        Args:
            mean: The mean of the states: one number, or one for each channel or state.
            spread: Their standard deviation, in the same form.
            size: The typical size of the output, in the same form.

        Returns:
            The network itself.
        """
        parts = (as_finite(part, "A scale") for part in (mean, spread, size))
        channels = self.lattice.channels
        return super().normalize(
            *(by_site(part, channels).mean(0) if part.shape == (self.dim,) else part for part in parts)
        )

    def _is_blank(self) -> bool:
        """What was learned counts too."""
        return super()._is_blank() and not any(parameter.any() for parameter in self.layers[-1].parameters())

    def _function(self, dtype: torch.dtype) -> Drift:
        lattice, own_dtype = self.lattice, next(self.parameters()).dtype
        # A convolution reads a layer's weights without calling it, which would bypass a hook or a pruning.
        is_altered = any(type(layer) is not nn.Linear or has_hooks(layer) for layer in self.layers)
        network = self._by_shifted_copies if self.uses_shifted_copies or is_altered else self._by_convolutions()

        def closure(states: Tensor) -> Tensor:
            sites = by_site(states.reshape(-1, self.dim), lattice.channels).unflatten(1, lattice.shape)
            values = network(HORIZON * ((sites - self.mean) / (HORIZON * self.spread)).to(own_dtype).tanh())
            values = values.unflatten(-1, (-1, lattice.channels)) * self.size  # differenced in float64
            rates = self._convergence(values) if self.conserve_mass else values[..., 0, :]
            return rates.flatten(1, -2).mT.reshape(states.shape)

        return closure

    def _by_convolutions(self) -> Drift:
        """Return the network on values ``(n, *shape, channels)``, a layout in which convolutions are fastest."""
        layers: list[Any] = list(self.layers)
        *hidden, last = layers
        is_plane = len(self.lattice.shape) == 2
        taps = (3, 3) if is_plane else (1, 3)  # a line is a plane of one row
        kernels = [layer.weight.unflatten(1, (*taps, -1)).movedim(-1, 1) for layer in hidden]

        def network(values: Tensor) -> Tensor:
            for kernel, layer in zip(kernels, hidden, strict=True):
                padded = self.lattice.padded(values, 1, first_axis=1)
                planes = (padded if is_plane else padded[:, None]).movedim(-1, 1)
                planes = silu(conv2d(planes, kernel, layer.bias)).movedim(1, -1)
                values = planes if is_plane else planes[:, 0]
            return last(values)

        return network

    def _by_shifted_copies(self, values: Tensor) -> Tensor:
        """Evaluate the network without convolutions, because onnxruntime has none in float64.

        Each layer stacks the values of every site's neighbours, and multiplies them by its weight matrix.
        """
        (*hidden, last), lattice = self.layers, self.lattice
        for layer in hidden:
            padded = lattice.padded(values, 1, first_axis=1)
            copies = [lattice.window(padded, offset, first_axis=1) for offset in Neighbourhood(lattice, 1).offsets]
            values = silu(layer(torch.cat(copies, dim=-1)))
        return last(values)

    def _convergence(self, fluxes: Tensor) -> Tensor:
        """Return what comes in less what goes out, for fluxes ``(n, *shape, axes, channels)`` to the next site."""
        gains = []
        for axis, (flux, periodic) in enumerate(zip(fluxes.unbind(-2), self.lattice.periodic, strict=True), 1):
            inner, end = flux.split([flux.shape[axis] - 1, 1], axis)
            end = end if periodic else torch.zeros_like(end)
            gains.append(torch.cat([end, inner], axis) - torch.cat([inner, end], axis))
        return sum(gains[1:], gains[0])

    def _move_to(self, lattice: Lattice, earlier: Lattice) -> None:
        self.lattice, self.dim = lattice, lattice.dim

    def _arguments(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in ("lattice", "width", "depth", "conserve_mass")}

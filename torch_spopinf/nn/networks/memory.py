"""Networks that correct a memory's mean and scale its noise.

Any module will do that keeps this contract: ``output, hidden = network(features, hidden)``.

- `features` is ``(n, 5, r)``: the state, its last step, and the last residual with its first and second difference,
  each standardised and levelled off. The rows are separate members.
- `output` is ``(n, 2, r)``: a change of the next state in standard deviations of the noise, and the log of a factor on
  that noise. It should start at zero. In a model with inputs, the change counts in fives of those deviations.
- `hidden` is None at first, and then whatever the network returned: None, or a tensor ``(n, ...)``. A network with a
  ``warm_up`` attribute first reads that many steps of the history.
- A network with an argument `signals` also gets ``(n, k)``: the step's inputs, scaled to [-1, 1] on the record, and
  then the cosine and sine of the season.
"""

from itertools import pairwise
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import silu

from torch_spopinf._limits import require_memory
from torch_spopinf._tensors import as_count
from torch_spopinf.errors import SPOpInfError
from torch_spopinf.nn.calls.driving import checked_signals
from torch_spopinf.nn.files.portable import portable
from torch_spopinf.nn.networks.closures import DEEPEST
from torch_spopinf.structure.features import CHANNELS
from torch_spopinf.structure.lattice import Lattice
from torch_spopinf.structure.signals import NO_SIGNALS

Device = torch.device | str | None


class MemoryNetwork(nn.Module):
    """What the built-in networks share: they see the signals only if they are built with `inputs` or a `period`."""

    signals = NO_SIGNALS


@portable
class MemoryMLP(MemoryNetwork):
    """A perceptron that sees all the states, to pass as the ``network`` of a `MemoryModel`.

    Args:
        dim: The number of states, ``r``.
        width: The number of units in each hidden layer.
        depth: The number of hidden layers.
        inputs: The number of inputs of the layer, if the network is to see them.
        period: The period of the layer's season, if the network is to see the season.
        device: The device of the parameters. Default: torch's default device.
        dtype: The precision of the weights. Default: torch's default. States of any precision are accepted, and the
            result has their precision.
    """

    def __init__(
        self,
        dim: int,
        width: int = 64,
        depth: int = 2,
        *,
        inputs: int = 0,
        period: float | None = None,
        device: Device = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__()
        self.dim, self.width, self.depth = as_count(dim, "dim"), as_count(width, "width"), as_count(depth, "depth")
        self.signals = checked_signals(inputs, False, period, 1)
        self.layers = _perceptron(
            CHANNELS * self.dim + self.signals.count, self.width, self.depth, 2 * self.dim, device, dtype
        )

    def forward(self, features: Tensor, hidden: None = None, signals: Tensor | None = None) -> tuple[Tensor, None]:
        """Evaluate the network, as a `MemoryModel` does at each step.

        Args:
            features: ``(n, 5, r)``: the state, its last step, and the base's last error with its first and second
                difference. All are standardised.
            hidden: None, since this network has no hidden state.
            signals: The scaled inputs and the waves of the season, ``(n, k)``, or None.

        Returns:
            A pair. The first is ``(n, 2, r)``: a change of the next state, and the logarithm of a factor on the noise.
            The second is None.
        """
        return _apply(self.layers, _beside(features.flatten(1), signals)).unflatten(1, (2, self.dim)), None

    def _arguments(self) -> dict[str, Any]:
        return {"dim": self.dim, "width": self.width, "depth": self.depth} | self.signals.network_arguments()


@portable
class MemoryRing(MemoryNetwork):
    """A network for a `MemoryModel` whose states are the sites of a periodic ring.

    Every site has the same small perceptron, so the network learns from all the sites at once.

    Args:
        dim: The number of states, ``r``.
        width: The number of units in each hidden layer.
        depth: The number of hidden layers.
        reach: The number of neighbours that a site sees on each side.
        inputs: The number of inputs of the layer, if the network is to see them.
        period: The period of the layer's season, if the network is to see the season.
        device: The device of the parameters. Default: torch's default device.
        dtype: The precision of the weights. Default: torch's default. States of any precision are accepted, and the
            result has their precision.
    """

    def __init__(
        self,
        dim: int,
        width: int = 32,
        depth: int = 2,
        *,
        reach: int = 2,
        inputs: int = 0,
        period: float | None = None,
        device: Device = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__()
        self.dim, self.width, self.depth = as_count(dim, "dim"), as_count(width, "width"), as_count(depth, "depth")
        self.reach = as_count(reach, "reach", least=0)
        if self.reach > self.dim:
            raise SPOpInfError(f"reach is {reach}, which goes more than once round {dim} sites. Choose a smaller one.")
        self.signals = checked_signals(inputs, False, period, 1)
        seen = CHANNELS * (2 * self.reach + 1) + self.signals.count
        self.layers = _perceptron(seen, self.width, self.depth, 2, device, dtype)

    def forward(self, features: Tensor, hidden: None = None, signals: Tensor | None = None) -> tuple[Tensor, None]:
        """Evaluate the network, as a `MemoryModel` does at each step.

        Args:
            features: ``(n, 5, r)``: the state, its last step, and the base's last error with its first and second
                difference. All are standardised.
            hidden: None, since this network has no hidden state.
            signals: The scaled inputs and the waves of the season, ``(n, k)``, or None.

        Returns:
            A pair. The first is ``(n, 2, r)``: a change of the next state, and the logarithm of a factor on the noise.
            The second is None.
        """
        sites = features.mT
        around = torch.cat([sites.roll(-offset, 1) for offset in range(-self.reach, self.reach + 1)], dim=-1)
        return _apply(self.layers, _beside(around, None if signals is None else signals[:, None])).mT, None

    def _move_to(self, lattice: Lattice, earlier: Lattice) -> None:
        self.dim = lattice.dim

    def _arguments(self) -> dict[str, Any]:
        return {
            "dim": self.dim,
            "width": self.width,
            "depth": self.depth,
            "reach": self.reach,
        } | self.signals.network_arguments()


@portable
class MemoryGRU(MemoryNetwork):
    """A gated recurrent unit, to pass as the ``network`` of a `MemoryModel`.

    Args:
        dim: The number of states, ``r``.
        width: The size of the hidden state.
        warm_up: The number of steps of a history that the network reads before it forecasts.
        inputs: The number of inputs of the layer, if the network is to see them.
        period: The period of the layer's season, if the network is to see the season.
        device: The device of the parameters. Default: torch's default device.
        dtype: The precision of the weights. Default: torch's default. States of any precision are accepted, and the
            result has their precision.
    """

    def __init__(
        self,
        dim: int,
        width: int = 32,
        *,
        warm_up: int = 8,
        inputs: int = 0,
        period: float | None = None,
        device: Device = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__()
        self.dim, self.width = as_count(dim, "dim"), as_count(width, "width")
        self.warm_up = as_count(warm_up, "warm_up", least=0)
        require_memory(24 * width * (CHANNELS * dim + width), "This network", "Choose a smaller width.")
        self.signals = checked_signals(inputs, False, period, 1)
        self.cell = nn.GRUCell(CHANNELS * self.dim + self.signals.count, self.width, device=device, dtype=dtype)
        self.layers = _perceptron(self.width, self.width, 0, 2 * self.dim, device, dtype)

    def forward(
        self, features: Tensor, hidden: Tensor | None = None, signals: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        """Evaluate the network, as a `MemoryModel` does at each step.

        Args:
            features: ``(n, 5, r)``: the state, its last step, and the base's last error with its first and second
                difference. All are standardised.
            hidden: The hidden state ``(n, width)``, or None at the first step.
            signals: The scaled inputs and the waves of the season, ``(n, k)``, or None.

        Returns:
            A pair. The first is ``(n, 2, r)``: a change of the next state, and the logarithm of a factor on the noise.
            The second is the new hidden state.
        """
        hidden = self.cell(_beside(features.flatten(1), signals), hidden)
        return _apply(self.layers, hidden).unflatten(1, (2, self.dim)), hidden

    def _arguments(self) -> dict[str, Any]:
        return {"dim": self.dim, "width": self.width, "warm_up": self.warm_up} | self.signals.network_arguments()


def _perceptron(
    inputs: int, width: int, depth: int, outputs: int, device: Device, dtype: torch.dtype | None
) -> nn.ModuleList:
    """Return layers of which the last starts at zero."""
    if depth > DEEPEST:
        raise SPOpInfError(f"depth is {depth}. Choose at most {DEEPEST}, or write a module of your own.")
    require_memory(8 * width * (inputs + outputs + depth * width), "This network", "Choose a smaller width.")
    sizes = [inputs, *[width] * depth, outputs]
    layers = nn.ModuleList(nn.Linear(m, n, device=device, dtype=dtype) for m, n in pairwise(sizes))
    for parameter in layers[-1].parameters():
        nn.init.zeros_(parameter)
    return layers


def _beside(values: Tensor, signals: Tensor | None) -> Tensor:
    return values if signals is None else torch.cat([values, signals.expand(*values.shape[:-1], -1)], dim=-1)


def _apply(layers: nn.ModuleList, values: Tensor) -> Tensor:
    for n, layer in enumerate(layers):
        values = layer(silu(values) if n else values)
    return values

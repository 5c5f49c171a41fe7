"""Networks for what a quadratic drift with additive noise cannot hold."""

from itertools import pairwise
from typing import Any, Self, cast

import torch
from torch import Tensor, nn
from torch.nn.functional import silu

from torch_spopinf._devices import full_precision, moved, product_dtype, widest_dtype
from torch_spopinf._limits import require_memory
from torch_spopinf._tensors import as_count, as_tensor
from torch_spopinf.errors import DataError, SPOpInfError
from torch_spopinf.integration.sde import Drift
from torch_spopinf.nn.calls.arguments import checked_vector
from torch_spopinf.nn.calls.builtin import is_built_in
from torch_spopinf.nn.calls.calling import as_rows
from torch_spopinf.nn.calls.driving import checked_signals, signals_at
from torch_spopinf.nn.files.portable import portable
from torch_spopinf.structure.constraints import EnergyConstraint, as_constraint
from torch_spopinf.structure.signals import NO_SIGNALS, holding
from torch_spopinf.typing import ArrayLike, Times

DEEPEST = 64
HORIZON = 10.0  # standard deviations, around which the inputs level off, so that every network is bounded
CORE = 0.1  # a dissipative closure fades out within this share of the data's distance from its centre


@portable
class StateNetwork(nn.Module):
    """A network of the states that is scaled to the data.

    The normalisation is held and applied in float64, so a float32 network sees every digit of data far from zero.
    """

    mean: Tensor
    spread: Tensor
    size: Tensor
    normalized: Tensor
    signal_center: Tensor  # these two only in a network that sees signals
    signal_scale: Tensor
    signals = NO_SIGNALS  # the inputs, and the first harmonic, from which a network can make any other

    def __init__(self, dim: int, inputs: int, period: float | None, device: torch.device | str | None) -> None:
        super().__init__()
        self.dim, self.signals = as_count(dim, "dim"), checked_signals(inputs, False, period, 1)
        require_memory(24 * self.dim, "This network", "Keep fewer states.")
        for name, value in (("mean", 0), ("spread", 1), ("size", 1)):
            self.register_buffer(name, torch.full((self.dim,), value, dtype=widest_dtype(device), device=device))
        self.register_buffer("normalized", torch.zeros((), dtype=torch.bool, device=device))
        if count := self.signals.count:
            self.register_buffer("signal_center", self.mean.new_zeros(count))
            self.register_buffer("signal_scale", self.mean.new_ones(count))

    def normalize(self, mean: ArrayLike, spread: ArrayLike, size: ArrayLike) -> Self:
        """Set the scales of the network's input and output. `HybridSDE.normalize` takes them from data.

        This changes the function that trained weights stand for, so call it before training.

        Args:
            mean: The mean of the states: one number, or one for each state.
            spread: Their standard deviation, in the same form.
            size: The typical size of the output, in the same form.

        Returns:
            The network itself.
        """
        mean, spread = checked_vector(mean, "mean", len(self.mean)), checked_vector(spread, "spread", len(self.mean))
        size = checked_vector(size, "size", len(self.mean))
        if (spread <= 0).any() or (size < 0).any():
            raise SPOpInfError("spread must be above zero and size cannot be negative. Give 1 for a constant state.")
        for buffer, values in ((self.mean, mean), (self.spread, spread), (self.size, size)):
            buffer.copy_(moved(values, buffer.device))
        self.normalized.fill_(True)
        return self

    def _normalize_inputs(self, input_range: Tensor) -> None:
        """Bring inputs within a range ``(2, m)`` to [-1, 1], like the waves."""
        center, half = input_range.mean(0), (input_range[1] - input_range[0]) / 2
        self.signal_center[: len(center)] = center
        self.signal_scale[: len(center)] = half.where(half > 0, center.abs().where(center != 0, 1))

    def _is_blank(self) -> bool:
        """Whether normalising would overwrite nothing."""
        return not self.normalized

    def forward(self, states: ArrayLike, u: ArrayLike | None = None, t: Times | None = None) -> Tensor:
        """Evaluate the network.

        Args:
            states: The states, ``(..., r)``.
            u: The inputs ``(..., m)``. They are ignored unless the network was built to see them.
            t: The times ``(...)``. They are ignored unless the network was built with a period.

        Returns:
            The values, in the shape and the precision of the states.
        """
        states = states if isinstance(states, Tensor) else moved(as_tensor(states, "a"), self.mean.device)
        if states.shape[-1:] != (self.dim,):
            raise DataError(f"The states have shape {tuple(states.shape)}, but the network takes (..., {self.dim}).")
        states = states if states.is_floating_point() else states.to(self.mean.dtype)
        signals = signals_at(self.signals, states, u if self.signals.inputs else None, t)
        return holding(self._function(states.dtype), signals)(states).to(states.dtype)

    def _function(self, dtype: torch.dtype) -> Drift:
        """Return the map from states to values that will be rounded to `dtype`, with its constants looked up once."""
        raise NotImplementedError


class StatePerceptron(StateNetwork):
    """A perceptron on standardised states, whose last layer starts at zero. `MLPClosure` describes the arguments."""

    signal_layer: nn.Linear  # only in a network that sees signals

    def __init__(
        self,
        dim: int,
        width: int = 64,
        depth: int = 2,
        *,
        inputs: int = 0,
        period: float | None = None,
        device: torch.device | str | None = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__(dim, inputs, period, device)
        self.width, self.depth = as_count(width, "width"), as_count(depth, "depth")
        if depth > DEEPEST:
            raise SPOpInfError(f"depth is {depth}. Choose at most {DEEPEST}, or write a module of your own.")
        require_memory(8 * width * (2 * dim + depth * width), "This network", "Choose a smaller width.")
        sizes = [self.dim, *[self.width] * self.depth, self.dim]
        self.layers = nn.ModuleList(nn.Linear(m, n, device=device, dtype=dtype) for m, n in pairwise(sizes))
        for parameter in self.layers[-1].parameters():
            nn.init.zeros_(parameter)
        if count := self.signals.count:
            self.signal_layer = nn.Linear(count, self.width, bias=False, device=device, dtype=dtype)

    def _is_blank(self) -> bool:
        """What was learned counts too."""
        return super()._is_blank() and not any(parameter.any() for parameter in self.layers[-1].parameters())

    def _perceptron(self) -> Drift:
        """Return the map from states to the last layer's output."""
        slope = 1 / (HORIZON * self.spread)
        shift, (first, *rest) = -self.mean * slope, cast(list[nn.Linear], self.layers)
        if not all(is_built_in(part, nn.ModuleList, nn.Linear) for part in self.children()):
            return self._through_layers
        # `linear` would transpose each weight at every step of a rollout, and again on the way back.
        entry, later = HORIZON * first.weight.T, [(layer.bias, layer.weight.T) for layer in rest]

        def perceptron(states: Tensor, signals: Tensor | None = None) -> Tensor:
            if states.ndim != 2:
                return perceptron(states.reshape(-1, self.dim), as_rows(signals, states)).view(states.shape)
            offset = first.bias if signals is None else first.bias + self._signal_entry(signals)
            values = torch.addmm(offset, torch.addcmul(shift, states, slope).to(entry.dtype).tanh(), entry)
            for bias, weight in later:
                values = torch.addmm(bias, silu(values), weight)
            return values

        return perceptron

    def _through_layers(self, states: Tensor, signals: Tensor | None = None) -> Tensor:
        """The same map by calling each layer, which is what sets off its hooks."""
        first, *rest = self.layers
        scaled = ((states - self.mean) / (HORIZON * self.spread)).to(next(first.parameters()).dtype)
        values = first(HORIZON * scaled.tanh().reshape(-1, self.dim))
        if (signals := as_rows(signals, states)) is not None:
            values = values + self._signal_entry(signals)
        for layer in rest:
            values = layer(silu(values))
        return values.view(states.shape)

    def _signal_entry(self, signals: Tensor) -> Tensor:
        """Return what the network's own signals ``(n, k)`` add to the first layer. They level off like the states."""
        scaled = (signals - self.signal_center) / (HORIZON * self.signal_scale)
        return self.signal_layer(HORIZON * scaled.to(next(self.signal_layer.parameters()).dtype).tanh())

    def _arguments(self) -> dict[str, Any]:
        return {"dim": self.dim, "width": self.width, "depth": self.depth} | self.signals.network_arguments()


@portable
class MLPClosure(StatePerceptron):
    """A neural closure that can learn a drift of any shape.

    It is a perceptron with SiLU activations on standardised states. It starts at zero. Its inputs level off at about
    ten standard deviations from the mean, so its output is bounded.

    Args:
        dim: The number of states, ``r``.
        width: The number of units in each hidden layer.
        depth: The number of hidden layers.
        inputs: The number of inputs of the layer, if the network is to see them.
        period: The period of the layer's season, if the network is to see the season.
        device: The device of the parameters. Default: torch's default device.
        dtype: The precision of the weights. Default: torch's default. States of any precision are accepted, and the
            result has their precision.

    Example:
        >>> import torch_spopinf as sp
        >>> hybrid = sp.HybridSDE(sp.SPOpInfLayer(3), sp.MLPClosure(3, width=32))
        >>> hybrid.closure([1.0, 2.0, 3.0]).tolist()
        [0.0, 0.0, 0.0]
    """

    def _function(self, dtype: torch.dtype) -> Drift:
        perceptron, size = self._perceptron(), self.size
        return lambda states, *signals: perceptron(states, *signals) * size


@portable
class DissipativeClosure(StatePerceptron):
    """A neural closure that never adds energy, whatever its weights are.

    With ``u = a - center``, its drift ``τ`` satisfies ``u · W τ(a) ≤ 0``. It is a network's output ``v``, without the
    part along ``u`` that points outward::

        τ = (v u·Wu - u max(v·Wu, 0)) / (u·Wu + core²)

    It starts at zero, and its size is bounded.

    Args:
        dim: The number of states, ``r``.
        width: The number of units in each hidden layer.
        depth: The number of hidden layers.
        center: The state of zero energy, ``(r,)``. Default: the origin.
        weight: The matrix ``W`` of the energy, ``(r, r)``, or its diagonal ``(r,)``. Default: the identity.
        conservative: Whether to remove the inward part too, so that energy only moves between the states.
        inputs: The number of inputs of the layer, if the network is to see them.
        period: The period of the layer's season, if the network is to see the season.
        device: The device of the parameters. Default: torch's default device.
        dtype: The precision of the weights. Default: torch's default. States of any precision are accepted, and the
            result has their precision.
    """

    center: Tensor
    weight: Tensor | None

    def __init__(
        self,
        dim: int,
        width: int = 64,
        depth: int = 2,
        *,
        center: ArrayLike | None = None,
        weight: ArrayLike | None = None,
        conservative: bool = False,
        inputs: int = 0,
        period: float | None = None,
        device: torch.device | str | None = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__(dim, width, depth, inputs=inputs, period=period, device=device, dtype=dtype)
        self.conservative = bool(conservative)
        energy = EnergyConstraint(weight)
        as_constraint(energy, self.dim)
        center = torch.zeros_like(self.mean) if center is None else checked_vector(center, "center", self.dim)
        self.register_buffer("center", center.to(self.mean))
        self.register_buffer("weight", None if energy.weight is None else energy.weight.to(self.mean))
        self._skew = 1.0  # by how much the terms of u . W u can exceed their sum
        if energy.weight is not None:
            unit = energy.weight.diagonal().rsqrt()
            self._skew = float(torch.linalg.cond(unit[:, None] * energy.weight * unit).sqrt())

    def _function(self, dtype: torch.dtype) -> Drift:
        perceptron, size, center, core = self._perceptron(), self.size, self.center, self._core()
        lean = self._lean(dtype)

        def closure(states: Tensor, *signals: Tensor) -> Tensor:
            free, offset = perceptron(states, *signals) * size, (states - center) / core
            normal = self._weighted(offset)
            energy, powers = (offset * normal).sum(-1, keepdim=True), free * normal
            if self.conservative:
                removed = powers.sum(-1, keepdim=True)
            else:
                removed = powers.add(powers.detach().abs(), alpha=lean).sum(-1, keepdim=True).relu()
            softened = energy + 1
            return free * (energy / softened) - offset * (removed / softened)

        return closure

    def _lean(self, dtype: torch.dtype) -> float:
        """Leaning inward by the worst rounding of a dot product keeps the inequality true in floating point."""
        return self._skew * (self.dim + 8) * max(torch.finfo(dtype).eps, torch.finfo(self.center.dtype).eps)

    def _core(self) -> Tensor:
        extent = torch.hypot(self.mean - self.center, self.spread)
        return CORE * (extent if self.weight is None else extent * self.weight.diagonal().sqrt()).max()

    def _weighted(self, vectors: Tensor) -> Tensor:
        if self.weight is None:
            return vectors
        exact = product_dtype(vectors.dtype, vectors.device)
        with full_precision(vectors.device):
            return (vectors.to(exact) @ self.weight.to(exact)).to(vectors.dtype)

    def _arguments(self) -> dict[str, Any]:
        energy = {"center": self.center, "weight": self.weight, "conservative": self.conservative}
        return super()._arguments() | energy


@portable
class StateDependentNoise(StatePerceptron):
    """A neural network for the noise amplitudes, to pass as the ``diffusion`` of a `HybridSDE`.

    It gives a positive amplitude for each state, as a function of all the states. It starts at the layer's ``sigma``.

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

    def _function(self, dtype: torch.dtype) -> Drift:
        perceptron, size = self._perceptron(), self.size
        # exp(asinh(x)) is positive like exp(x) but grows only linearly, so no weights make it overflow.
        return lambda states, *signals: perceptron(states, *signals).to(size.dtype).asinh().exp() * size

"""Between a memory and its network: standardising what the network sees, and checking and scaling what it answers."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torch_spopinf._devices import moved
from torch_spopinf._tensors import as_count
from torch_spopinf.data.record import Record
from torch_spopinf.errors import SPOpInfError
from torch_spopinf.nn.calls.calling import later_arguments
from torch_spopinf.nn.networks.closures import StateNetwork
from torch_spopinf.structure.features import (
    CHANGE_LIMIT,
    CHANNELS,
    FEATURE_LIMIT,
    LOG_SCALE_LIMIT,
    RESIDUALS,
    channels,
    levelled,
)
from torch_spopinf.structure.lattice import at_every_site, by_site
from torch_spopinf.structure.signals import NO_SIGNALS, Drive, Signals

SAMPLE = 4096  # steps from which the features' sizes are taken
CONTRACT = "A memory's network maps features (n, 5, r) and its hidden state to an output (n, 2, r) and the next one."


class Corrector:
    """A network as the stepper calls it.

    Args:
        sizes: The root mean square of each channel, ``(5, r)``.
        unit: What a change of 1 in the network's answer stands for, ``(r,)``.
        signals: The model's, with the `input_range` that brings its inputs to [-1, 1].
    """

    def __init__(
        self,
        network: nn.Module,
        center: Tensor,
        sizes: Tensor,
        unit: Tensor,
        signals: Signals = NO_SIGNALS,
        input_range: Tensor | None = None,
    ) -> None:
        self.network, self.center, self.sizes, self.unit = network, center, sizes, unit
        self.dtype = next((weight.dtype for weight in network.parameters()), center.dtype)
        seen = seen_signals(network, signals)
        self.columns = seen.columns_in(signals) if seen else None
        self.signal_center, self.signal_scale = center.new_zeros(seen.count), center.new_ones(seen.count)
        if seen.inputs and input_range is not None:
            half = (input_range[1] - input_range[0]) / 2
            self.signal_center[: seen.inputs] = input_range.mean(0)
            self.signal_scale[: seen.inputs] = half.where(half > 0, 1)

    def __call__(
        self, states: Sequence[Tensor], residuals: Sequence[Tensor], hidden: Any, signals: Tensor | None = None
    ) -> tuple[Tensor, Tensor, Any]:
        features = levelled(channels(states, residuals, self.center) / self.sizes, FEATURE_LIMIT)
        hidden = hidden.to(self.dtype) if hidden is not None and hidden.is_floating_point() else hidden
        output, hidden = _checked_answer(self.network(features.to(self.dtype), hidden, **self._seen(signals)), features)
        change, log_scale = output.to(features.dtype).unbind(1)
        return self.unit * levelled(change, CHANGE_LIMIT), levelled(log_scale, LOG_SCALE_LIMIT), hidden

    def warmed_up(self, states: Tensor, residuals: Tensor, signals: Tensor | None = None) -> Any:
        """Return the hidden state after the steps of a history that come before the present one."""
        hidden = None
        for back in range(warm_up(self.network), 0, -1):
            *_, hidden = self(
                states[:-back].unbind(), residuals[:-back].unbind(), hidden, None if signals is None else signals[-back]
            )
        return hidden

    def seen(self, signals: Tensor) -> Tensor:
        """Return what the network sees of the model's signals ``(..., k)``, which may be nothing."""
        signals = moved(signals, self.center.device)
        scaled = (signals[..., self.columns or slice(0)] - self.signal_center) / self.signal_scale
        return levelled(scaled, FEATURE_LIMIT)

    def _seen(self, signals: Tensor | None) -> dict[str, Tensor]:
        return {} if self.columns is None or signals is None else {"signals": self.seen(signals).to(self.dtype)}


def seen_signals(network: nn.Module, signals: Signals) -> Signals:
    """Return those of a model's signals that its network sees. One of your own asks by an argument named so."""
    if isinstance(own := getattr(network, "signals", None), Signals):
        return own
    return signals.for_network() if signals and "signals" in later_arguments(network) else NO_SIGNALS


def check_network(network: Any, dim: int, signals: Signals = NO_SIGNALS) -> None:
    """Raise unless `network` is None or can serve a memory of `dim` states."""
    if network is not None and not isinstance(network, nn.Module):
        raise SPOpInfError(f"network is {network!r}. Pass an instance of a module, such as MemoryMLP({dim}).")
    if isinstance(network, StateNetwork | nn.RNNBase | nn.Sequential):
        raise SPOpInfError(f"A {type(network).__name__} cannot be the network. {CONTRACT} Try MemoryMLP({dim}).")
    if (its := getattr(network, "dim", dim)) != dim:
        raise SPOpInfError(f"network has dim={its}, but the base has dim={dim}. Make them equal.")
    if network is not None:
        seen_signals(network, signals).require_within(signals, "network")


def warm_up(network: nn.Module) -> int:
    return as_count(getattr(network, "warm_up", 0), "The network's warm_up", least=0)


def channel_sizes(record: Record, flow: Callable[[Tensor, Drive], Tensor], center: Tensor) -> Tensor:
    """Return the root mean square ``(5, r)`` of each channel over all shards, or 1 where it is zero or unknown."""
    size = len(center)  # the states at one site
    sample = record.sample(max(SAMPLE * size // record.dim, 1), RESIDUALS + 1)
    squares, count = center.new_zeros(CHANNELS, size), center.new_zeros(())
    if sample is not None:
        states = torch.stack(sample.states)
        residuals = states[1:] - flow(states[:-1], sample.drive.at(slice(-1)))
        seen = channels(sample.states, residuals.unbind(), at_every_site(center, record.dim))
        squares += by_site(seen.square().sum(0), size).mean(1)
        count += states.shape[1]
    record.total(squares, count)
    return (squares / count).sqrt().where(squares > 0, 1)


def _checked_answer(answer: Any, features: Tensor) -> tuple[Tensor, Any]:
    output, hidden = answer if isinstance(answer, tuple) and len(answer) == 2 else (None, None)
    shape = (len(features), 2, features.shape[2])
    if not isinstance(output, Tensor) or output.shape != shape:
        raise SPOpInfError(f"The network did not return an output of shape {shape} and a hidden state. {CONTRACT}")
    if hidden is not None and (not isinstance(hidden, Tensor) or hidden.shape[:1] != features.shape[:1]):
        raise SPOpInfError("The network's hidden state must be None, or one tensor with the members on its first axis.")
    return output, hidden

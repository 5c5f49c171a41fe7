"""A closure or a diffusion as a function of a model's states and signals."""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from torch_spopinf.integration.sde import Drift
from torch_spopinf.nn.calls.builtin import is_plain
from torch_spopinf.nn.calls.calling import as_rows, in_own_dtype
from torch_spopinf.nn.networks.closures import StateNetwork
from torch_spopinf.structure.signals import NO_SIGNALS, Signals


def as_function(part: Callable, dtype: torch.dtype, signals: Signals = NO_SIGNALS) -> Drift:
    """Return a closure or a diffusion as a map from states of `dtype`, and a model's signals, for repeated calls."""
    if not isinstance(part, StateNetwork):
        return in_own_dtype(part, signals)
    function = part._function(dtype) if is_plain(part) else partial(_through_forward, part)
    if not part.signals:
        return lambda states, held=None: function(states).to(dtype)
    return lambda states, held: function(states, seen_by(part, signals, held)).to(dtype)


def seen_by(network: StateNetwork, signals: Signals, held: Tensor) -> Tensor:
    """Return those of a model's signals ``(..., k)`` that a network sees."""
    return held[..., network.signals.columns_in(signals)]


def _through_forward(network: StateNetwork, states: Tensor, signals: Tensor | None = None) -> Tensor:
    signals = as_rows(signals, states)
    keywords = {} if signals is None else network.signals.drive_of(signals).pointwise()
    return network(states.reshape(-1, network.dim), **keywords).reshape(states.shape)

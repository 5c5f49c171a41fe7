"""The built-in networks and plain perceptrons as the compiled kernels take them. Anything else runs in torch."""

from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_spopinf.integration.forms import CorrectorForm, Dissipation, Perceptron, StateForm
from torch_spopinf.nn.calls.builtin import is_built_in, is_plain, parts_of
from torch_spopinf.nn.networks.closures import (
    HORIZON,
    DissipativeClosure,
    MLPClosure,
    StateDependentNoise,
    StatePerceptron,
)
from torch_spopinf.nn.networks.corrector import Corrector
from torch_spopinf.nn.networks.memory import MemoryGRU, MemoryMLP, MemoryRing
from torch_spopinf.nn.networks.scaled import ScaledClosure
from torch_spopinf.nn.networks.sequential import as_perceptron
from torch_spopinf.structure.features import CHANNELS
from torch_spopinf.structure.signals import Signals

PRECISE = (torch.float32, torch.float64)
ROLES: dict[str, tuple[type, ...]] = {
    "closure": (MLPClosure, DissipativeClosure),
    "diffusion": (StateDependentNoise,),
    "network": (MemoryMLP, MemoryRing, MemoryGRU),
}


def has_form(network: Any, role: str) -> bool:
    """Whether the part in a role is None, or built in and not in half precision."""
    return network is None or (is_built_in(network, *ROLES[role]) and _suits_kernels(network))


def closure_form(closure: Any, dim: int, signals: Signals) -> StateForm | None:
    """Return the form of a built-in closure, or of a user's perceptron. None for any other."""
    if has_form(closure, "closure"):
        return state_form(closure, signals)
    scaled = type(closure) is ScaledClosure and is_plain(closure)
    perceptron = as_perceptron(closure.closure if scaled else closure, dim)
    if perceptron is None or not _suits_kernels(closure):
        return None
    if not scaled:
        ones = torch.ones(dim, dtype=torch.float64, device="cpu")
        return StateForm(perceptron, 0 * ones, ones, ones, horizon=None)
    return StateForm(perceptron, closure.mean, closure.spread, closure.size, HORIZON)


def state_form(network: StatePerceptron, signals: Signals) -> StateForm:
    """Return the form of a closure or a diffusion in a model with these signals."""
    (first, bias), *later = _layers(network)
    mean, spread = network.mean, network.spread
    if network.signals:  # it sees a run of the model's signals; those before it meet weights of zero
        unseen = (signals.inputs - network.signals.inputs, 0)
        first = torch.cat([first, pad(network.signal_layer.weight, unseen)], dim=1)
        mean = torch.cat([mean, pad(network.signal_center, unseen)])
        spread = torch.cat([spread, pad(network.signal_scale, unseen, value=1)])
    perceptron = Perceptron([(first, bias), *later], _in_order(len(mean)))
    if not isinstance(network, DissipativeClosure):
        return StateForm(perceptron, mean, spread, network.size, HORIZON)
    lean = network._lean(torch.float64)
    dissipation = Dissipation(network.center, float(network._core()), network.weight, lean, network.conservative)
    return StateForm(perceptron, mean, spread, network.size, HORIZON, dissipation)


def corrector_form(corrector: Corrector) -> CorrectorForm:
    """Return the form of a memory's network."""
    network, signals = corrector.network, len(corrector.signal_center)
    if isinstance(network, MemoryGRU):
        perceptron, hidden = _gated(network), network.width
    elif isinstance(network, MemoryRing):
        perceptron, hidden = Perceptron(_layers(network), _neighbourhoods(network)), 0
    else:
        perceptron, hidden = Perceptron(_layers(network), _in_order(corrector.sizes.numel() + signals)), 0
    return CorrectorForm(perceptron, corrector.sizes, corrector.unit, hidden, signals, corrector.seen, corrector)


def _suits_kernels(network: Any) -> bool:
    for part in parts_of(network):
        if any(buffer is not None and buffer.requires_grad for buffer in part._buffers.values()):
            return False  # no kernel has a gradient for a buffer
        if any(weight is not None and weight.dtype not in PRECISE for weight in part._parameters.values()):
            return False
    return not torch.is_autocast_enabled("cpu")


def _layers(network: Any) -> list[tuple[Tensor, Tensor]]:
    return [(layer.weight, layer.bias) for layer in network.layers]


def _in_order(inputs: int) -> Tensor:
    return torch.from_numpy(np.arange(inputs, dtype=np.int64)[None])


def _neighbourhoods(network: MemoryRing) -> Tensor:
    """Return the features that each site sees: for each neighbour all its channels, and then the signals."""
    sites, channels = (torch.arange(count, device="cpu") for count in (network.dim, CHANNELS))
    neighbours = (sites[:, None] + torch.arange(-network.reach, network.reach + 1, device="cpu")) % network.dim
    signals = CHANNELS * network.dim + _in_order(network.signals.count).expand(network.dim, -1)
    return torch.cat([(neighbours[..., None] + channels * network.dim).flatten(1), signals], dim=1)


def _gated(network: MemoryGRU) -> Perceptron:
    """Write the cell as two layers on the features and the hidden state. Identities carry that state through both."""
    cell, ((readout, offset),), width = network.cell, _layers(network), network.width
    identity, gates = torch.ones_like(cell.bias_hh[:width]).diag(), 2 * width
    first = [
        torch.cat([cell.weight_ih[:gates], cell.weight_hh[:gates]], dim=1),
        torch.block_diag(cell.weight_ih[gates:], torch.cat([cell.weight_hh[gates:], identity])),
    ]
    biases = [(cell.bias_ih + cell.bias_hh)[:gates], cell.bias_ih[gates:], pad(cell.bias_hh[gates:], (0, width))]
    layers = [(torch.cat(first), torch.cat(biases)), (torch.cat([readout, identity]), pad(offset, (0, width)))]
    return Perceptron(layers, _in_order(cell.input_size + width), gated=True)

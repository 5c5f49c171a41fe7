"""A user's `Sequential` as a perceptron that the compiled kernels can run."""

from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor, nn

from torch_spopinf.integration.forms import Activation, Perceptron
from torch_spopinf.nn.calls.builtin import is_common

NONE = Activation.IDENTITY, 0.0


def as_perceptron(network: Any, dim: int) -> Perceptron | None:
    """Return a network from `dim` states to as many as a perceptron, or None if it is anything else."""
    if not is_common(network):
        return None
    layers: list[tuple[Tensor, Tensor]] = []
    activations, width = list[tuple[Activation, float]](), dim
    for part in _acting(network):
        if isinstance(part, nn.Linear) and part.in_features == width:
            layers.append((part.weight, part.weight.new_zeros(len(part.weight)) if part.bias is None else part.bias))
            activations.append(NONE)
            width = part.out_features
        elif activations[-1:] == [NONE] and (activation := _activation(part)) is not None:
            activations[-1] = activation
        else:
            return None
    if width != dim or len({weight.dtype for weight, _ in layers}) != 1:
        return None
    if activations[-1] != NONE:  # the kernel ends on a layer
        zeros = layers[-1][1].new_zeros(dim)
        layers.append(((zeros + 1).diag(), zeros))
    return Perceptron(layers, torch.arange(dim, device="cpu")[None], activations=tuple(activations[: len(layers) - 1]))


def _acting(module: nn.Module) -> Iterator[nn.Module]:
    """Yield the layers in order, without those that do nothing."""
    if isinstance(module, nn.Sequential):
        for part in module:
            yield from _acting(part)
    elif not (isinstance(module, nn.Identity) or (isinstance(module, nn.Dropout) and not module.training)):
        yield module


def _activation(part: nn.Module) -> tuple[Activation, float] | None:
    match part:
        case nn.SiLU():
            return Activation.SILU, 0.0
        case nn.Tanh():
            return Activation.TANH, 0.0
        case nn.Sigmoid():
            return Activation.SIGMOID, 0.0
        case nn.ReLU():
            return Activation.LEAKY_RELU, 0.0
        case nn.LeakyReLU():
            return Activation.LEAKY_RELU, part.negative_slope
        case nn.ELU():
            return Activation.ELU, part.alpha
        case nn.Softplus(threshold=20):
            return Activation.SOFTPLUS, part.beta
        case nn.GELU():
            return Activation.GELU if part.approximate == "none" else Activation.TANH_GELU, 0.0
    return None

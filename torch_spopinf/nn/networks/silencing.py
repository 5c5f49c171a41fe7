"""Starting a user's closure at zero, as the built-in ones do."""

from typing import Any

import torch
from torch import Tensor, nn

from torch_spopinf.nn.calls.calling import evaluating
from torch_spopinf.nn.networks.closures import StatePerceptron
from torch_spopinf.nn.networks.convolutions import ConvClosure
from torch_spopinf.nn.networks.functions import as_function

PROBES = 64  # states at which the closure must vanish


@torch.no_grad()
def is_silent(model: Any, states: Tensor) -> bool:
    """Whether a model has no closure, or one that vanishes at states like these, ``(n, r)``."""
    return "closure" not in model.named_parts() or not _values(model, states).any()


@torch.no_grad()
def silence(model: Any, states: Tensor) -> bool:
    """Zero the output layer of a model's closure, unless it is built in or silent. Return whether that was done.

    The output layer is the last part, or else the last weight, that silences the closure and still gets a gradient.
    """
    closure = model.named_parts().get("closure")
    if (
        not isinstance(closure, nn.Module)
        or isinstance(closure, StatePerceptron | ConvClosure)
        or is_silent(model, states)
    ):
        return False
    parts = [list(part.parameters(recurse=False)) for part in closure.modules()]
    for group in reversed([*([weight] for weight in closure.parameters()), *parts]):
        weights = {weight: weight.clone() for weight in group if weight.requires_grad}
        for weight in weights:
            weight.zero_()
        if weights and is_silent(model, states) and _can_learn(model, states, list(weights)):
            return True
        for weight, original in weights.items():
            weight.copy_(original)
    return False


def _values(model: Any, states: Tensor) -> Tensor:
    closure = model.named_parts()["closure"]
    states = states[:: max(len(states) * model.sites // PROBES, 1)].to(next(model.parameters()).device, copy=True)
    with evaluating(closure):
        return as_function(closure, states.dtype, model.signals)(states, states.new_ones(model.signals.count))


def _can_learn(model: Any, states: Tensor, weights: list[nn.Parameter]) -> bool:
    """A zero before a ReLU, or one that is squared, would stay there for good."""
    with torch.inference_mode(False), torch.enable_grad():
        values = _values(model, states)
        unequal = torch.arange(1, 1 + values.numel(), device=values.device).sin().view_as(values).to(values)
        gradients = (
            torch.autograd.grad(values, weights, unequal, materialize_grads=True) if values.requires_grad else ()
        )
    return any(gradient.any() for gradient in gradients)

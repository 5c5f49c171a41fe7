"""Starting a user's closure at zero, as the built-in ones do."""

from typing import Any

import torch
from torch import Tensor, nn

from torch_spopinf.nn.calls.calling import evaluating
from torch_spopinf.nn.networks.closures import StatePerceptron
from torch_spopinf.nn.networks.functions import as_function

PROBES = 64  # states at which the closure must vanish


@torch.no_grad()
def is_silent(model: Any, states: Tensor) -> bool:
    """Whether a model has no closure, or one that vanishes at states like these, ``(n, r)``."""
    if (closure := model.named_parts().get("closure")) is None:
        return True
    states = states[:: max(len(states) // PROBES, 1)].to(next(model.parameters()).device)
    with evaluating(closure):
        return not as_function(closure, states.dtype, model.signals)(states, states.new_ones(model.signals.count)).any()


@torch.no_grad()
def silence(model: Any, states: Tensor) -> bool:
    """Zero the output layer of a model's closure, unless it is built in or silent. Return whether that was done.

    The output layer is the last part, by the order of registration, whose zeroing silences the closure.
    """
    closure = model.named_parts().get("closure")
    if not isinstance(closure, nn.Module) or isinstance(closure, StatePerceptron) or is_silent(model, states):
        return False
    for part in reversed(list(closure.modules())):
        weights = {weight: weight.clone() for weight in part.parameters(recurse=False) if weight.requires_grad}
        for weight in weights:
            weight.zero_()
        if weights and is_silent(model, states):
            return True
        for weight, original in weights.items():
            weight.copy_(original)
    return False

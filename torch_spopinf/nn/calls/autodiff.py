"""The Jacobian of a function that only autograd can differentiate."""

import torch
from torch import Tensor

from torch_spopinf.integration.sde import Drift


def value_and_jacobian(function: Drift, states: Tensor, directions: Tensor | None = None) -> tuple[Tensor, Tensor]:
    """Return a function's values at states ``(..., r)``, and its Jacobian ``(..., r, r)``, even where autograd is off.

    With `directions` ``(..., k, r)``, return their product with the Jacobian, which takes ``k`` passes and not ``r``.
    """
    recording = torch.is_grad_enabled()
    if directions is None:
        directions = torch.eye(states.shape[-1], dtype=states.dtype, device=states.device)
    with torch.inference_mode(False), torch.enable_grad():
        states = states if recording and states.requires_grad else states.detach().clone().requires_grad_()
        values = function(states)
        rows = [
            torch.autograd.grad(
                values, states, row.expand_as(values), retain_graph=True, create_graph=recording, materialize_grads=True
            )[0]
            if values.requires_grad
            else torch.zeros_like(states)
            for row in directions.clone().unbind(-2)
        ]
    return values if recording else values.detach(), torch.stack(rows, dim=-2)

"""Giving a compiled run a gradient.

An adjoint kernel finds the gradient of everything that the run added up: each slope, each kick, each residual. Torch
then works out those same values once more, for all steps and members in one batch, and takes the gradients on to the
parameters, the increments and the inputs. So the kernels know nothing of what the weights are made of.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_spopinf._tracing import is_batched


class Parameters(NamedTuple):
    """A model's parameters that want a gradient, and a way to call a function while others stand in for them."""

    tensors: list[Tensor]
    replaced: Callable[[Sequence[Tensor], Callable[[], Tensor]], Tensor]


class Rerun(NamedTuple):
    """The same run in torch, from `sources`, for a derivative that the adjoint cannot give."""

    sources: list[Tensor | None]
    parameters: Parameters
    run: Callable[..., Tensor]


def attach(
    path: Tensor, alive: Tensor, summands: list[Tensor], pull_back: Callable[[Tensor], list[Tensor]], rerun: Rerun
) -> Tensor:
    """Return a compiled `path` as a function of `summands`, whose gradients `pull_back` gives from that of the path."""
    return _Attached.apply((path, alive, pull_back, rerun), *summands, *rerun.sources, *rerun.parameters.tensors)


class _Attached(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, run: tuple, *tensors: Tensor | None) -> Tensor:
        path, context.alive, context.pull_back, context.rerun = run
        originals = len(context.rerun.sources) + len(context.rerun.parameters.tensors)
        context.summands = len(tensors) - originals
        context.save_for_backward(*tensors[context.summands :])
        return path

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        originals = context.saved_tensors
        if torch.is_grad_enabled() or is_batched(gradient):  # a second derivative, or many first ones at once
            return None, *[None] * context.summands, *_by_torch(context.rerun, originals, gradient)
        return None, *context.pull_back(gradient.where(context.alive[..., None], 0)), *[None] * len(originals)


def _by_torch(rerun: Rerun, originals: Sequence[Tensor | None], gradient: Tensor) -> list[Tensor | None]:
    recording, count = torch.is_grad_enabled(), len(rerun.sources)
    with torch.enable_grad():
        # Views stop the gradient here. Otherwise a start that depends on the parameters would be counted twice.
        views: list[Any] = [None if tensor is None else tensor.view_as(tensor) for tensor in originals]
        path = rerun.parameters.replaced(views[count:], lambda: rerun.run(*views[:count]))
    wanted = [view for view in views if view is not None and view.requires_grad]
    found = iter(torch.autograd.grad(path, wanted, gradient.to(path.dtype), create_graph=recording, allow_unused=True))
    return [next(found) if view is not None and view.requires_grad else None for view in views]

"""Giving a compiled run a gradient.

An adjoint kernel finds the gradient of everything that the run used: its start, its kicks and signals, the drift's
coefficients, the networks' weights, and a memory's residuals. Torch takes them on to whatever those are made of.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from numpy import ndarray
from torch import Tensor

from torch_spopinf._limits import require_memory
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
    path: Tensor,
    lifetimes: Tensor,
    used: dict[str, Any],
    tapes: list[ndarray],
    pull_back: Callable[..., dict[str, Any]],
    rerun: Rerun,
) -> Tensor:
    """Return a compiled `path` as a function of what it `used`.

    ``pull_back(gradient, *tapes)`` gives those gradients by the same names, and may leave out any that is not wanted.
    Autograd alone holds the `tapes`, so that
    `backward` frees them and `checkpoint` drops them.
    """
    used = {name: tensor for name, tensor in used.items() if tensor is not None}
    names = list(used)
    sources = [*rerun.sources, *rerun.parameters.tensors]

    def in_order(*arguments: Any) -> list[Any]:
        found = pull_back(*arguments)
        return [found.get(name) for name in names]

    outline = rerun._replace(sources=[None] * len(rerun.sources))
    return _Attached.apply((path, tapes, len(used), lifetimes, in_order, outline), *used.values(), *sources)


def require_room(*shapes: tuple[int, ...]) -> None:
    """Raise if tapes of these shapes cannot fit in memory, beside the gradients of about their size."""
    size = 2 * 8 * sum(map(math.prod, shapes))
    require_memory(size, "This path's gradient", "Take fewer steps or members at a time.")


class _Attached(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, run: tuple, *tensors: Tensor | None) -> Tensor:
        path, tapes, context.skipped, context.lifetimes, context.pull_back, context.rerun = run
        context.tapes = len(tapes)
        context.save_for_backward(*map(torch.from_numpy, tapes), *tensors[context.skipped :])
        return path

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        saved = context.saved_tensors
        tapes = saved[: context.tapes]
        originals = saved[context.tapes :]
        if torch.is_grad_enabled() or is_batched(gradient):  # a second derivative, or many first ones at once
            return None, *[None] * context.skipped, *_by_torch(context.rerun, originals, gradient)
        if context.lifetimes.numpy().min() < len(gradient):
            alive = torch.arange(len(gradient), device="cpu")[:, None] < context.lifetimes
            gradient = gradient.where(alive[..., None], 0)
        found = context.pull_back(gradient, *(tape.contiguous().numpy() for tape in tapes))
        found = (torch.from_numpy(part) if isinstance(part, ndarray) else part for part in found)
        return None, *found, *map(_nothing_for, originals)


def _nothing_for(original: Tensor | None) -> Tensor | None:
    """An original's gradient comes through what the run used. If none does, a hook on it must still get a tensor."""
    return torch.zeros_like(original) if original is not None and original._backward_hooks else None


def _by_torch(rerun: Rerun, originals: Sequence[Tensor | None], gradient: Tensor) -> list[Tensor | None]:
    recording = torch.is_grad_enabled()
    count = len(rerun.sources)
    with torch.enable_grad():
        # Views stop the gradient here. Otherwise a start that depends on the parameters would be counted twice.
        views: list[Any] = [None if tensor is None else tensor.view_as(tensor) for tensor in originals]
        path = rerun.parameters.replaced(views[count:], lambda: rerun.run(*views[:count]))
    wanted = [view for view in views if view is not None and view.requires_grad]
    found = iter(torch.autograd.grad(path, wanted, gradient.to(path.dtype), create_graph=recording, allow_unused=True))
    return [next(found) if view is not None and view.requires_grad else None for view in views]

"""A user's networks and functions in ONNX, by torch's own exporter, which knows far more operations than our rules."""

import logging
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, redirect_stderr
from functools import wraps
from io import StringIO
from typing import Any

import onnx
import torch
from torch import Tensor, nn
from torch.utils import _pytree as pytree

from torch_spopinf.exporting.graph import OWN_OPSET
from torch_spopinf.exporting.recording import recorded_whole
from torch_spopinf.nn.calls.builtin import is_ours
from torch_spopinf.nn.models.model import Model

FUNCTIONS = ("closure", "diffusion", "known_drift", "features")  # the attributes that may hold a plain function


def delegate_own_code(model: nn.Module) -> bool:
    """Have recordings take each outermost piece of a user's code as one exported graph. Return whether there is any."""
    found = False
    for name in FUNCTIONS:
        if callable(function := vars(model).get(name)) and not is_ours(type(function)):
            setattr(model, name, _delegated(function, None))
            found = True
    for part in model.children():
        if is_ours(type(part)) or isinstance(part, Model):
            found |= delegate_own_code(part)
        else:
            part.forward, found = _delegated(part.forward, part), True
    return found


def _delegated(function: Callable[..., Any], owner: nn.Module | None) -> Callable[..., Any]:
    graphs: dict[str, onnx.GraphProto] = {}

    @wraps(function)
    def delegated(*arguments: Any, **keywords: Any) -> Any:
        leaves, structure = pytree.tree_flatten((arguments, keywords))
        tensors = [leaf for leaf in leaves if isinstance(leaf, Tensor)]

        def call(*given: Tensor) -> Any:
            replacements = iter(given)
            replaced = [next(replacements) if isinstance(leaf, Tensor) else leaf for leaf in leaves]
            arguments, keywords = pytree.tree_unflatten(replaced, structure)
            return function(*arguments, **keywords)

        def graph() -> onnx.GraphProto:
            key = repr(
                [structure, *((leaf.shape[1:], leaf.dtype) if isinstance(leaf, Tensor) else leaf for leaf in leaves)]
            )
            if key not in graphs:
                graphs[key] = _exported(_Flat(call, owner), tensors)
            return graphs[key]

        return recorded_whole(call, tensors, graph)

    return delegated


class _Flat(nn.Module):
    """A call from tensors to tensors, beside the module that holds its weights."""

    def __init__(self, call: Callable[..., Any], owner: nn.Module | None) -> None:
        super().__init__()
        self.call, self.owner = call, owner

    def forward(self, tensors: list[Tensor]) -> list[Tensor]:
        return [leaf for leaf in pytree.tree_leaves(self.call(*tensors)) if isinstance(leaf, Tensor)]


def _exported(module: _Flat, tensors: list[Tensor]) -> onnx.GraphProto:
    """The first axis of every argument is that of the members."""
    members = torch.export.Dim("members")
    with _hushed():
        program = torch.onnx.export(
            module.eval(),
            ([tensor.contiguous().clone() for tensor in tensors],),
            dynamic_shapes=([{0: members} for _ in tensors],),
            opset_version=OWN_OPSET,
            dynamo=True,
            verbose=False,
        )
    assert program is not None
    return program.model_proto.graph


@contextmanager
def _hushed() -> Iterator[None]:
    """The exporter logs each step, and at length each failure, which here only means that our rules take over."""
    before = logging.root.manager.disable
    logging.disable(logging.CRITICAL)
    try:
        with warnings.catch_warnings(), redirect_stderr(StringIO()):
            warnings.simplefilter("ignore")
            yield
    finally:
        logging.disable(before)

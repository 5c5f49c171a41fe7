"""Recording a function of an ensemble as a list of torch's elementary operations, for any number of members.

What does not depend on the arguments, such as a projection, is computed and kept as a constant. The function runs for
two numbers of members, and each size that differs between the runs is one that grows with them.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.utils import _pytree as pytree
from torch.utils._python_dispatch import TorchDispatchMode, _disable_current_modes, _get_current_dispatch_mode
from torch.utils.weak import WeakTensorKeyDictionary

from torch_spopinf.errors import SPOpInfError

FEW, MORE = 2, 3  # members; not one, which would broadcast
ROUNDING = 1e-5  # by which a float32 constant may depend on the size of the batch that it was computed in
REMEDY = "Build it from the built-in networks, or export its arrays and write that part yourself."


@dataclass(frozen=True)
class PerMember:
    """A size that is `count` times the number of members."""

    count: int


@dataclass(frozen=True)
class Value:
    """A tensor that depends on the arguments."""

    name: str
    shape: tuple[int | PerMember, ...]
    dtype: torch.dtype


@dataclass(frozen=True)
class Repeated:
    """A constant that every member has a copy of."""

    tensor: Tensor
    shape: tuple[int | PerMember, ...]


class Call(NamedTuple):
    operation: str
    arguments: list[Any]
    keywords: dict[str, Any]
    results: list[Value]


class Program(NamedTuple):
    inputs: dict[str, Value]
    calls: list[Call]
    outputs: dict[str, Any]


def record(function: Callable[..., dict[str, Tensor]], example: Callable[[int], dict[str, Tensor]]) -> Program:
    """Return the program of a function whose keyword arguments, for so many members, are like `example`'s."""
    return _merged(_run(function, example(FEW)), _run(function, example(MORE)))


def recorded_whole(function: Callable[..., Any], tensors: list[Tensor], graph: Callable[[], Any]) -> Any:
    """Return ``function(*tensors)``. A recording takes it as the one operation "graph", with what `graph` returns."""
    recorder = _get_current_dispatch_mode()
    if not isinstance(recorder, _Recorder):
        return function(*tensors)
    with _disable_current_modes():
        exported, result = graph(), function(*(tensor.clone() for tensor in tensors))
    outputs = [leaf for leaf in pytree.tree_leaves(result) if isinstance(leaf, Tensor)]
    recorder.note("graph", [exported, *recorder.known_as(tensors)], {}, outputs)
    return result


def _run(function: Callable[..., dict[str, Tensor]], arguments: dict[str, Tensor]) -> Program:
    recorder, arguments = _Recorder(), {name: tensor.contiguous().clone() for name, tensor in arguments.items()}
    inputs = {name: recorder.follow(tensor, name) for name, tensor in arguments.items()}
    with torch.no_grad(), recorder:
        outputs = function(**arguments)
    return Program(inputs, recorder.calls, {name: recorder.known_as(tensor) for name, tensor in outputs.items()})


class _Recorder(TorchDispatchMode):
    def __init__(self) -> None:
        super().__init__()
        self.calls: list[Call] = []
        self.values = WeakTensorKeyDictionary()  # each with the number of calls that it follows
        self.written: dict[tuple[int, ...], np.ndarray] = {}  # for each entry of a storage, the last call that wrote it

    def follow(self, tensor: Tensor, name: str) -> Value:
        value = Value(name, tuple(tensor.shape), tensor.dtype)
        if tensor.numel():  # an empty tensor depends on nothing
            self.values[tensor] = value, len(self.calls)
        return value

    def known_as(self, argument: Any) -> Any:
        if isinstance(argument, list | tuple):
            return [self.known_as(item) for item in argument]
        if not isinstance(argument, Tensor) or argument not in self.values:
            return argument
        value, call = self.values[argument]
        if self._last_writes(argument).max() > call:
            raise SPOpInfError(f"The model writes through a view, which the ONNX export cannot follow. {REMEDY}")
        return value

    def note(self, operation: str, arguments: list[Any], keywords: dict[str, Any], tensors: Any) -> None:
        results = [self.follow(tensor, f"v{len(self.calls)}_{n}") for n, tensor in enumerate(tensors)]
        self.calls.append(Call(operation, arguments, keywords, results))

    def __torch_dispatch__(self, operation: Any, types: Any, arguments: Any = (), keywords: Any = None) -> Any:
        known, keywords = self.known_as(arguments), keywords or {}
        name = operation.overloadpacket.__name__
        if torch.Tag.nondeterministic_seeded in operation.tags:
            raise SPOpInfError(f"The model draws random numbers of its own, which an ONNX step cannot follow. {REMEDY}")
        if name.endswith("_") and isinstance(known[0], Tensor):  # a constant that is about to be overwritten
            known[0] = known[0].clone()
        result = operation(*arguments, **keywords)
        if _holds_value(known):
            tensors = result if isinstance(result, list | tuple) else [result]
            if not all(isinstance(tensor, Tensor) for tensor in tensors):
                raise SPOpInfError(f"The model branches on its states, which an ONNX step cannot follow. {REMEDY}")
            if name.endswith("_") and torch.Tag.inplace_view not in operation.tags:
                self._last_writes(arguments[0])[...] = len(self.calls)
            self.note(name.removesuffix("_"), known, keywords, tensors)  # in place, it only renames
        return result

    def _last_writes(self, tensor: Tensor) -> np.ndarray:
        storage = tensor.untyped_storage()
        size = storage.nbytes() // tensor.element_size()
        calls = self.written.setdefault((storage.data_ptr(), size), np.zeros(size, np.int32))
        strides = [calls.itemsize * stride for stride in tensor.stride()]
        return np.lib.stride_tricks.as_strided(calls[tensor.storage_offset() :], tuple(tensor.shape), strides)


def _holds_value(argument: Any) -> bool:
    return any(map(_holds_value, argument)) if isinstance(argument, list) else isinstance(argument, Value)


def _merged(few: Any, more: Any) -> Any:
    """Return what stands for a part of the program in both runs."""
    if isinstance(few, Value) and isinstance(more, Value):
        return Value(few.name, _merged(few.shape, more.shape), few.dtype)
    if isinstance(few, Tensor) and isinstance(more, Tensor):
        return _constant(few, more)
    if isinstance(few, dict) and few.keys() == more.keys():
        return {key: _merged(few[key], more[key]) for key in few}
    if isinstance(few, list | tuple) and len(few) == len(more):
        items = map(_merged, few, more)
        return type(few)(*items) if isinstance(few, Call | Program) else type(few)(items)
    if few == more:
        return few
    if isinstance(few, int) and few * MORE == more * FEW:
        return PerMember(few // FEW)
    raise SPOpInfError(f"The model treats the members of an ensemble unequally, so it has no one ONNX step. {REMEDY}")


def _constant(few: Tensor, more: Tensor) -> Tensor | Repeated:
    """One that differs between members or runs was computed from the states out of torch's sight, as in NumPy."""
    shape = _merged(tuple(few.shape), tuple(more.shape))
    one = few[tuple(slice(1 if isinstance(size, PerMember) else None) for size in shape)]
    if not torch.allclose(more, one, rtol=ROUNDING, atol=0, equal_nan=True):
        raise SPOpInfError(f"The model computes outside torch, which an ONNX step cannot follow. {REMEDY}")
    return few if few.shape == more.shape else Repeated(one, shape)

"""Torch's elementary operations in ONNX, through only those operators that onnxruntime has in float64.

Torch's own exporter uses some that it lacks, such as ``Cos`` and ``Asinh``, and rounds Python's numbers to float32. So
it serves only a user's own code, and these rules serve the rest, and any of that code on which it fails.
Each rule takes the node's `Site`, then the arguments of the operation, and returns the name of each result.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import onnx
import torch

from torch_spopinf.errors import SPOpInfError
from torch_spopinf.exporting.graph import Graph
from torch_spopinf.exporting.recording import REMEDY, Call, PerMember, Program, Value

END = 2**63 - 1  # of any axis


class Site:
    """The place of one call in a graph. Calling it adds a node whose operands all have the dtype of the result."""

    def __init__(self, graph: Graph, results: list[Value]) -> None:
        self.graph, self.results = graph, results
        self.shape, self.dtype = results[0].shape, results[0].dtype

    def __call__(self, kind: str, *operands: Any, **attributes: Any) -> str:
        return self.graph.node(kind, *map(self.operand, operands), **attributes)

    def operand(self, operand: Any) -> str:
        return operand if isinstance(operand, str) else self.graph.tensor(operand, self.dtype, len(self.shape))

    def reshaped(self, x: Any, shape: tuple[int | PerMember, ...] | None = None) -> str:
        return self("Reshape", x, self.graph.integers(*(self.shape if shape is None else shape)))


def translate(program: Program, name: str, metadata: dict[str, str]) -> onnx.ModelProto:
    """Return a recorded program as an ONNX model."""
    graph = Graph(program)
    for call in program.calls:
        for made, result in zip(_apply_rule(graph, call), call.results, strict=True):
            graph.node("Identity", made, output=result.name)
    return graph.finished(name, metadata)


def _apply_rule(graph: Graph, call: Call) -> list[str]:
    if call.operation not in RULES or call.keywords.get("rounding_mode"):
        single = "In float32 torch's own exporter may take it. " * (call.results[0].dtype == torch.float64)
        raise SPOpInfError(f"The model uses torch's {call.operation}, which the ONNX export lacks. {single}{REMEDY}")
    made = RULES[call.operation](Site(graph, call.results), *call.arguments, **call.keywords)
    return [made] if isinstance(made, str) else made


def _direct(kind: str) -> Callable[..., str]:
    return lambda at, *operands, **_: at(kind, *operands)


def _scaled(at: Site, x: Any, factor: float) -> Any:
    return x if factor == 1 else at("Mul", x, factor)


def _sigmoid(at: Site, x: Any) -> str:
    """Spelled out, since onnxruntime fuses its own with a product into an operator that has no float64."""
    return at("Div", 1, at("Add", 1, at("Exp", at("Neg", x))))


def _asinh(at: Site, x: Value) -> str:
    return at("Mul", at("Sign", x), at("Log", at("Add", at("Abs", x), at("Sqrt", at("Add", at("Mul", x, x), 1)))))


def _remainder(at: Site, x: Any, divisor: Any) -> str:
    """Torch's has the sign of the divisor, and ONNX's that of `x`."""
    rest = at("Mod", x, divisor, fmod=1)
    return at("Where", at("Less", at("Mul", rest, divisor), 0), at("Add", rest, divisor), rest)


def _clamp(at: Site, x: Value, low: Any = None, high: Any = None) -> str:
    raised = x.name if low is None else at("Max", x, low)
    return raised if high is None else at("Min", raised, high)


def _addmm(at: Site, offset: Any, left: Any, right: Any, beta: float = 1, alpha: float = 1) -> str:
    return at("Add", _scaled(at, offset, beta), _scaled(at, at("MatMul", left, right), alpha))


def _sum(at: Site, x: Any, axes: list[int] | None = None, keep: bool = False, **_: Any) -> str:
    return at("ReduceSum", x, at.graph.integers(*axes or ()), keepdims=int(keep))


def _norm(at: Site, x: Value, order: float = 2, axes: list[int] | None = None, keep: bool = False, **_: Any) -> str:
    if order == 2:
        return at("Sqrt", _sum(at, at("Mul", x, x), axes, keep))
    return at("Pow", _sum(at, at("Pow", at("Abs", x), order), axes, keep), 1 / order)


def _argmin(at: Site, x: Value, axis: int, keep: bool = False) -> str:
    return at("ArgMin", x.name, axis=axis, keepdims=int(keep))


def _swap(at: Site, x: Value, one: int = 0, other: int = -1) -> str:
    order = list(range(len(x.shape)))
    order[one], order[other] = order[other], order[one]
    return at("Transpose", x, perm=order)


def _slice(at: Site, x: Any, axis: int = 0, start: Any = None, stop: Any = None, step: int = 1) -> str:
    return at("Slice", x, *map(at.graph.integers, (start or 0, END if stop is None else stop, axis, step)))


def _select(at: Site, x: Value, axis: int, index: int) -> str:
    return at("Gather", x, at.graph.tensor(index, torch.int64), axis=axis)


def _index(at: Site, x: Any, indices: list[Any]) -> str:
    *whole, index = indices
    if any(part is not None for part in whole) or index.dtype != torch.int64:
        raise SPOpInfError(f"The model indexes by a mask or along several axes, which the ONNX export lacks. {REMEDY}")
    return at("Gather", at.graph.tensor(x), at.graph.tensor(index), axis=len(whole))


def _split(at: Site, x: Value, sizes: Any, axis: int = 0) -> list[str]:
    parts, start = [], 0
    for result in at.results:
        size = result.shape[axis]
        if isinstance(size, PerMember):
            raise SPOpInfError(f"The model splits the members of an ensemble, so it has no one ONNX step. {REMEDY}")
        parts.append(_slice(at, x, axis, start, start + size))
        start += size
    return parts


def _cat(at: Site, parts: list[Any], axis: int = 0) -> str:
    return at("Concat", *(part for part in parts if 0 not in part.shape), axis=axis)


def _stack(at: Site, parts: list[Any], axis: int = 0) -> str:
    widened = (at("Unsqueeze", at.graph.tensor(part), at.graph.integers(axis)) for part in parts)
    return at("Concat", *widened, axis=axis)


def _roll(at: Site, x: Any, shifts: list[int], axes: list[int]) -> str:
    for shift, axis in zip(shifts, axes, strict=True):
        size = at.shape[axis]
        cut = -shift % size if isinstance(size, int) else -shift
        x = at("Concat", _slice(at, x, axis, cut), _slice(at, x, axis, 0, cut), axis=axis) if cut else at("Identity", x)
    return x


def _expand(at: Site, x: Any, *_: Any, **__: Any) -> str:
    return at("Expand", x, at.graph.integers(*at.shape))


def _filled(number: float, at: Site, *_: Any, **__: Any) -> str:
    return _expand(at, number)


_SAME_NAME = ("Abs", "Div", "Exp", "Log", "Mul", "Neg", "Pow", "Reciprocal", "Sign", "Sin", "Sqrt", "Tanh")
RULES: dict[str, Callable[..., Any]] = {
    **{kind.lower(): _direct(kind) for kind in _SAME_NAME},
    **dict.fromkeys(["alias", "clone", "detach", "_to_copy"], _direct("Identity")),
    **dict.fromkeys(["view", "_unsafe_view", "squeeze", "unsqueeze"], lambda at, x, *_: at.reshaped(x)),
    **dict.fromkeys(["mm", "bmm"], _direct("MatMul")),
    **dict.fromkeys(["t", "transpose"], _swap),
    **dict.fromkeys(["split", "unsafe_split", "split_with_sizes"], _split),
    **dict.fromkeys(["zeros_like", "new_zeros"], partial(_filled, 0)),
    **dict.fromkeys(["ones_like", "new_ones"], partial(_filled, 1)),
    "add": lambda at, x, y, alpha=1: at("Add", x, _scaled(at, y, alpha)),
    "sub": lambda at, x, y, alpha=1: at("Sub", x, _scaled(at, y, alpha)),
    "rsub": lambda at, x, y, alpha=1: at("Sub", y, _scaled(at, x, alpha)),
    "addcmul": lambda at, x, y, z, value=1: at("Add", x, _scaled(at, at("Mul", y, z), value)),
    "addmm": _addmm,
    "rsqrt": lambda at, x: at("Reciprocal", at("Sqrt", x)),
    "cos": lambda at, x: at("Sin", at("Add", x, math.pi / 2)),
    "asinh": _asinh,
    "relu": lambda at, x: at("Max", x, 0),
    "sigmoid": _sigmoid,
    "silu": lambda at, x: at("Mul", x, _sigmoid(at, x)),
    "remainder": _remainder,
    "clamp": _clamp,
    "sum": _sum,
    "linalg_vector_norm": _norm,
    "argmin": _argmin,
    "permute": lambda at, x, order: at("Transpose", x, perm=[axis % len(order) for axis in order]),
    "expand": _expand,
    "slice": _slice,
    "select": _select,
    "unbind": lambda at, x, axis=0: [_select(at, x, axis, n) for n in range(len(at.results))],
    "index": _index,
    "cat": _cat,
    "stack": _stack,
    "roll": _roll,
    "graph": lambda at, *arguments: at.graph.spliced(*arguments),
}

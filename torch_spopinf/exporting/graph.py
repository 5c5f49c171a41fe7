"""An ONNX graph under construction."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import onnx
import torch
from onnx import compose, helper, numpy_helper
from torch import Tensor

from torch_spopinf.errors import SPOpInfError
from torch_spopinf.exporting.recording import PerMember, Program, Repeated, Value

OPSET, FORMAT = 17, 8  # of 2022, so that the runtimes inside older solvers read it
OWN_OPSET = 18  # the oldest that torch's exporter writes. Our nodes mean the same in it.
LARGEST = 2**31 - 2**24  # bytes of constants: a protocol buffer holds 2 GB, and the nodes take some


class Graph:
    """The nodes and the constants of a program. Tensors are known by their names."""

    def __init__(self, program: Program) -> None:
        self.program = program
        self.nodes: list[onnx.NodeProto] = []
        self.constants: dict[tuple[Any, ...], onnx.TensorProto] = {}
        self.opset = OPSET
        first = next(iter(program.inputs.values()))
        axis = first.shape.index(PerMember(1))
        self.members = self.node("Shape", first.name, start=axis, end=axis + 1)

    def node(self, kind: str, *inputs: str, output: str | None = None, **attributes: Any) -> str:
        output = output or f"n{len(self.nodes)}"
        # The optimiser of an older onnxruntime fails on nodes without names.
        self.nodes.append(helper.make_node(kind, inputs, [output], f"{kind}_{output}", **attributes))
        return output

    def constant(self, array: np.ndarray) -> str:
        key = (array.dtype, array.shape, array.tobytes())
        if key not in self.constants:
            self.constants[key] = numpy_helper.from_array(array, f"c{len(self.constants)}")
        return self.constants[key].name

    def integers(self, *sizes: int | PerMember) -> str:
        """Return a vector of sizes or axes."""
        fixed = self.constant(np.array([0 if isinstance(size, PerMember) else size for size in sizes], np.int64))
        counts = np.array([size.count if isinstance(size, PerMember) else 0 for size in sizes], np.int64)
        return self.node("Add", fixed, self.node("Mul", self.members, self.constant(counts))) if counts.any() else fixed

    def tensor(self, operand: Any, dtype: torch.dtype | None = None, rank: int = 0) -> str:
        """Return an operand in `dtype`. A constant gets at least `rank` axes.

        onnxruntime would fold a constant without axes into a neighbouring matrix product, rounded to float32.
        """
        if isinstance(operand, Value):
            same = dtype in (None, operand.dtype)
            return operand.name if same else self.node("Cast", operand.name, to=element_type(dtype or operand.dtype))
        if isinstance(operand, Repeated):
            return self.node("Expand", self.tensor(operand.tensor, dtype), self.integers(*operand.shape))
        array = torch.as_tensor(operand, dtype=dtype, device="cpu").detach().numpy()
        return self.constant(array.reshape((1,) * (rank - array.ndim) + array.shape))

    def spliced(self, other: onnx.GraphProto, *operands: Any) -> list[str]:
        """Add a graph from torch's exporter, and return its outputs for these operands."""
        other, self.opset = compose.add_prefix_graph(other, f"g{len(self.nodes)}_"), OWN_OPSET
        for port, operand in zip(other.input, operands, strict=True):
            self.node("Identity", self.tensor(operand), output=port.name)
        for weight in other.initializer:
            self.node("Identity", self.constant(numpy_helper.to_array(weight)), output=weight.name)
        self.nodes += other.node
        return [port.name for port in other.output]

    def finished(self, name: str, metadata: dict[str, str]) -> onnx.ModelProto:
        """Return the model, without the nodes that no output needs."""
        inputs, _, outputs = self.program
        for label, value in outputs.items():
            self.node("Identity", self.tensor(value), output=label)
        nodes, needed = _needed(self.nodes, list(outputs))
        constants = [constant for constant in self.constants.values() if constant.name in needed]
        if sum(len(constant.raw_data) for constant in constants) > LARGEST:
            raise SPOpInfError("An ONNX file holds less than 2 GB. Write .npz instead.")
        ports = ([_port(label, value) for label, value in side.items()] for side in (inputs, outputs))
        model = helper.make_model(
            helper.make_graph(nodes, name, next(ports), next(ports), constants),
            ir_version=FORMAT,
            opset_imports=[helper.make_opsetid("", self.opset)],
            producer_name="torch_spopinf",
        )
        helper.set_model_props(model, metadata)
        return model


def element_type(dtype: torch.dtype) -> int:
    return helper.np_dtype_to_tensor_dtype(torch.empty(0, dtype=dtype, device="cpu").numpy().dtype)


def _needed(nodes: Sequence[onnx.NodeProto], outputs: list[str]) -> tuple[list[onnx.NodeProto], set[str]]:
    kept, names = [], set(outputs)
    for node in reversed(nodes):
        if names.intersection(node.output):
            kept.append(node)
            names.update(node.input)
    return kept[::-1], names


def _port(name: str, value: Value | Repeated | Tensor) -> onnx.ValueInfoProto:
    shape = ["members" if isinstance(size, PerMember) else size for size in value.shape]
    return helper.make_tensor_value_info(name, onnx.TensorProto.DOUBLE, shape)

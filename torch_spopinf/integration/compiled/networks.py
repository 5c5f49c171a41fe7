"""A perceptron on a tile, forwards and backwards. Inside, each member or site is a row, in the network's own dtype."""

from functools import cache, lru_cache
from typing import Any, NamedTuple

import numpy as np
from numpy import ndarray

from torch_spopinf.integration.compiled.activations import activate
from torch_spopinf.integration.compiled.algebra import LAYOUTS, add, add_product, buffer, multiply, rounded_up, scratch
from torch_spopinf.integration.compiled.blocks import CHAINS, Pointer, at, sigmoid
from torch_spopinf.integration.compiled.simd import aligned, piece
from torch_spopinf.integration.forms import Activation, Perceptron

UNITS = 16  # a layer's outputs are padded to whole vectors of float32
GATE_BLOCKS = 5


class Network(NamedTuple):
    """A `Perceptron` laid out for a tile. One without layers stands for none."""

    weights: ndarray  # for each layer: the bias, the matrix (in, out), and its transpose
    shapes: ndarray  # (layers, 4): where those start, the inputs that are read, and the padded inputs and outputs
    gather: ndarray  # (rows, inputs read): where each comes from among a tile's inputs
    pick: ndarray  # where each of a tile's outputs is among the last layer's
    gates: int  # a GRU's width, or 0
    activations: ndarray  # (layers - 1, 2): the kind and the parameter of each
    work: ndarray  # for each layer its inputs and its outputs, and then zeros
    sums: ndarray  # the gradients of the biases and matrices, placed like those; empty if none is wanted

    @property
    def cost(self) -> int:
        """About the multiplications for one row."""
        return len(self.weights) // 2

    @classmethod
    def of(
        cls, perceptron: Perceptron | None, lanes: int, dtype: Any, backwards: bool = False, gain: float = 1.0
    ) -> "Network":
        """The `gain` is a factor on the inputs, which goes into the first layer's weights."""
        if perceptron is None:
            return _no_network(dtype)
        sizes = tuple(weight.shape for weight, _ in perceptron.layers)
        shapes, gather, pick = _layout(sizes, perceptron.sources.numpy().tobytes(), lanes)
        places = shapes.tolist()
        weights = aligned(sum(outputs * (1 + 2 * inputs) for *_, inputs, outputs in places), dtype)
        for (weight, bias), (start, _, inputs, outputs) in zip(perceptron.layers, places, strict=True):
            matrix, middle = weight.numpy(force=True), start + (1 + inputs) * outputs
            if start == 0:
                matrix = gain * matrix
            (units, read), forwards = matrix.shape, weights[start:middle].reshape(-1, outputs)
            forwards[0, :units], forwards[1 : 1 + read, :units] = bias.numpy(force=True), matrix.T
            weights[middle : middle + inputs * outputs].reshape(outputs, inputs)[:units, :read] = matrix
        gates = sizes[0][0] // GATE_BLOCKS * perceptron.gated
        work = scratch(2 * len(places) + 1, max(max(place[2:]) for place in places), len(gather), dtype)
        learns = backwards and any(part.requires_grad for layer in perceptron.layers for part in layer)
        sums = np.zeros(len(weights) * learns, dtype)
        activations = _activations(perceptron.activations or ((Activation.SILU, 0.0),) * len(places))
        return cls(weights, shapes, gather, pick, gates, activations, work, sums)

    def gradients(self, perceptron: Perceptron, role: str, gain: float = 1.0) -> dict[str, Any]:
        """Return those of the perceptron's `tensors` that `pull_back` has summed."""
        if not len(self.sums):
            return {}
        found: list[Any] = []
        for (weight, _), (start, _, inputs, outputs) in zip(perceptron.layers, self.shapes.tolist(), strict=True):
            block = self.sums[start : start + (1 + inputs) * outputs].reshape(-1, outputs)
            units, read = weight.shape
            found.append((block[1 : 1 + read, :units].T.copy(), block[0, :units].copy()))
        found[0][0][...] *= gain
        return perceptron._replace(layers=found).tensors(role)


@lru_cache(LAYOUTS)
def _activations(activations: tuple[tuple[Activation, float], ...]) -> ndarray:
    return np.array(activations, np.float64)


@cache
def _no_network(dtype: Any) -> Network:
    none, empty = np.zeros((0, 0), np.int64), np.zeros(0, dtype)
    return Network(empty, none, none, none.ravel(), 0, np.zeros((0, 0)), np.zeros((0, 0), dtype), empty)


@lru_cache(LAYOUTS)
def _layout(sizes: tuple[tuple[int, int], ...], sources: bytes, lanes: int) -> tuple[ndarray, ndarray, ndarray]:
    """Return a `Network`'s shapes, gather and pick, from those of the weights and the bytes of the `sources`."""
    shapes, start = [], 0
    for units, read in sizes:
        outputs, inputs = rounded_up(units, UNITS), rounded_up(read, UNITS)
        shapes.append((start, rounded_up(read, CHAINS), inputs, outputs))
        start += outputs * (1 + 2 * inputs)
    taken, lane = np.frombuffer(sources, np.int64).reshape(-1, sizes[0][1]), np.arange(lanes)
    # Padding reads the member's first input, which meets a weight of zero.
    gather = np.pad(taken, ((0, 0), (0, shapes[0][1] - sizes[0][1]))) * lanes + lane[:, None, None]
    rows = len(taken)
    pick = np.arange(sizes[-1][0])[:, None, None] + (lane * rows + np.arange(rows)[:, None]) * shapes[-1][3]
    return np.array(shapes), gather.reshape(rows * lanes, -1), pick.ravel()


@piece
def evaluate(network: Network, inputs: Pointer, outputs: Pointer) -> None:
    """Write a tile's outputs, and leave in the buffers each layer's inputs and the slope of its activation."""
    rows, read = network.gather.shape
    values, sources, pitch = buffer(network.work, 0), at(network.gather, 0), network.shapes[0, 2]
    for row in range(rows):
        for column in range(read):
            values[row * pitch + column] = inputs[sources[row * read + column]]
    for layer in range(len(network.shapes)):
        shape, before = at(network.shapes, 4 * layer), values
        active, values = buffer(network.work, 2 * layer), buffer(network.work, 2 * layer + 1)
        if layer and network.gates:
            _gate(before, network.shapes[0, 3], rows, network.gates, active, shape[2])
        elif layer:
            kind = at(network.activations, 2 * layer - 2)
            activate(int(kind[0]), kind[1], rows * shape[2], before, active)
        bias = at(network.weights, shape[0])
        multiply(active, shape[2], rows, shape[1], at(bias, shape[3]), shape[3], bias, values)
    places = at(network.pick, 0)
    for n in range(len(network.pick)):
        outputs[n] = values[places[n]]


@piece
def pull_back(network: Network, outputs: Pointer, inputs: Pointer) -> None:
    """Add the gradient with respect to the last `evaluate`'s inputs, given that with respect to its outputs.

    The weights' gradients are added to any `sums`.
    """
    (rows, read), layers = network.gather.shape, len(network.shapes)
    last, places = buffer(network.work, 2 * layers - 1), at(network.pick, 0)
    for n in range(rows * network.shapes[layers - 1, 3]):
        last[n] = 0
    for n in range(len(network.pick)):
        last[places[n]] = outputs[n]
    for layer in range(layers - 1, -1, -1):  # each buffer now gets the gradient in place of its values
        shape = at(network.shapes, 4 * layer)
        active, values = buffer(network.work, 2 * layer), buffer(network.work, 2 * layer + 1)
        if len(network.sums):
            sums = at(network.sums, shape[0])
            for row in range(rows):
                add(at(values, row * shape[3]), shape[3], sums)
            add_product(active, 1, shape[2], shape[1], rows, values, shape[3], at(sums, shape[3]))
        transposed = at(network.weights, shape[0] + shape[3] + shape[2] * shape[3])
        multiply(values, shape[3], rows, shape[3], transposed, shape[2], buffer(network.work, 2 * layers), active)
        before = buffer(network.work, 2 * layer - 1)
        if layer and network.gates:
            _gate_back(before, network.shapes[0, 3], rows, network.gates, active, shape[2])
        elif layer:
            for n in range(rows * shape[2]):
                before[n] *= active[n]
    first, sources, pitch = buffer(network.work, 0), at(network.gather, 0), network.shapes[0, 2]
    for row in range(rows):
        for column in range(read):
            inputs[sources[row * read + column]] += first[row * pitch + column]


@piece
def _gate(blocks: Pointer, pitch: int, rows: int, width: int, hidden: Pointer, hidden_pitch: int) -> None:
    """``h' = n + z (h - n)`` with ``n = tanh(a + r b)``, from the blocks ``(r, z, a, b, h)``."""
    for row in range(rows):
        own, new = at(blocks, row * pitch), at(hidden, row * hidden_pitch)
        for j in range(width):
            candidate = 2 * sigmoid(2 * (own[2 * width + j] + sigmoid(own[j]) * own[3 * width + j])) - 1
            new[j] = candidate + sigmoid(own[width + j]) * (own[4 * width + j] - candidate)


@piece
def _gate_back(blocks: Pointer, pitch: int, rows: int, width: int, hidden: Pointer, hidden_pitch: int) -> None:
    for row in range(rows):
        own, new = at(blocks, row * pitch), at(hidden, row * hidden_pitch)
        for j in range(width):
            reset, update = sigmoid(own[j]), sigmoid(own[width + j])
            candidate = 2 * sigmoid(2 * (own[2 * width + j] + reset * own[3 * width + j])) - 1
            inner = new[j] * (1 - update) * (1 - candidate * candidate)
            own[j] = inner * own[3 * width + j] * reset * (1 - reset)
            own[width + j] = new[j] * (own[4 * width + j] - candidate) * update * (1 - update)
            own[2 * width + j], own[3 * width + j], own[4 * width + j] = inner, inner * reset, new[j] * update

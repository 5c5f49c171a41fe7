"""A perceptron's activations on a tile, each with its derivative."""

import math

from torch_spopinf.integration.compiled.blocks import Pointer, exponential, like, sigmoid
from torch_spopinf.integration.compiled.simd import inlined, piece
from torch_spopinf.integration.forms import Activation

SILU, TANH, SIGMOID, LEAKY_RELU, ELU, SOFTPLUS, GELU, TANH_GELU, _ = map(int, Activation)
SMALL = 0.02  # below this, a difference of exponentials cancels and four terms of a series do not
STRAIGHT = 20.0  # from here on, torch takes softplus as the identity


@piece
def activate(kind: int, parameter: float, count: int, values: Pointer, out: Pointer) -> None:
    """Write the activation of `values` to `out`, and its derivative in their place."""
    one, parameter = like(values[0], 1.0), like(values[0], parameter)
    if kind == SILU:
        for n in range(count):
            gate = sigmoid(values[n])
            out[n] = value = values[n] * gate
            values[n] = gate + value - value * gate
    elif kind == TANH:
        for n in range(count):
            out[n] = value = _tanh(values[n])
            values[n] = one - value * value
    elif kind == SIGMOID:
        for n in range(count):
            out[n] = value = sigmoid(values[n])
            values[n] = value - value * value
    elif kind == LEAKY_RELU:
        for n in range(count):
            slope = one if values[n] > 0 else parameter
            out[n], values[n] = slope * values[n], slope
    elif kind == ELU:
        for n in range(count):
            x, half = values[n], _tanh(values[n] / (one + one))
            below = parameter * ((half + half) / (one - half))  # exp(x) - 1, without cancelling
            out[n], values[n] = (x, one) if x > 0 else (below, below + parameter)
    elif kind == SOFTPLUS:
        for n in range(count):
            x = parameter * values[n]
            out[n], values[n] = (x if x > STRAIGHT else math.log1p(exponential(x))) / parameter, sigmoid(x)
    elif kind == GELU:
        for n in range(count):
            x, gate = values[n], (1 + math.erf(values[n] * like(one, math.sqrt(0.5)))) / 2
            out[n], values[n] = x * gate, gate + x * exponential(-x * x / (one + one)) / math.sqrt(2 * math.pi)
    elif kind == TANH_GELU:
        linear, cubic = like(one, math.sqrt(8 / math.pi)), like(one, 0.044715 * math.sqrt(8 / math.pi))
        for n in range(count):
            x = values[n]
            gate = sigmoid(x * (linear + cubic * x * x))
            out[n], values[n] = x * gate, gate + x * (gate - gate * gate) * (linear + like(x, 3.0) * cubic * x * x)
    else:
        for n in range(count):
            out[n], values[n] = values[n], one


@inlined
def _tanh(x: float) -> float:
    one, square, gate = like(x, 1.0), x * x, sigmoid(x + x)
    series = x * (one + square * (like(x, -1 / 3) + square * (like(x, 2 / 15) + square * like(x, -17 / 315))))
    return series if abs(x) < like(x, SMALL) else gate + gate - one

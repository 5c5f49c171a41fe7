"""A network of the states on a tile, forwards and backwards: its scaling, and a dissipative closure's projection."""

from functools import cache
from typing import Any, NamedTuple

import numpy as np
from numpy import ndarray

from torch_spopinf.integration.compiled import networks
from torch_spopinf.integration.compiled.algebra import NO_MATRIX, Matrix, add, as_array, buffer, scratch, transform
from torch_spopinf.integration.compiled.blocks import Pointer, at, sigmoid
from torch_spopinf.integration.compiled.networks import Network
from torch_spopinf.integration.compiled.simd import piece
from torch_spopinf.integration.forms import StateForm

FREE, DISSIPATIVE, CONSERVATIVE = range(3)
LEVELS, VALUES, OFFSET, NORMAL, OUTER, INNER, WEIGHTED = range(7)  # the buffers


class Closure(NamedTuple):
    """A `StateForm`, with each constant repeated for the lanes. One without `size` stands for none."""

    network: Network
    shift: ndarray
    slope: ndarray
    size: ndarray
    levelled: bool
    kind: int
    center: ndarray
    core: float
    weight: Matrix
    lean: float
    work: ndarray

    @classmethod
    def of(cls, form: StateForm | None, lanes: int, dtype: Any, backwards: bool) -> "Closure":
        if form is None:
            return _no_closure(dtype)
        horizon = form.horizon or 1.0
        slope = 1 / (horizon * as_array(form.spread))
        closure = _no_closure(dtype)._replace(
            network=Network.of(form.perceptron, lanes, dtype, backwards, gain=horizon),
            shift=(-as_array(form.mean) * slope).repeat(lanes),
            slope=slope.repeat(lanes),
            size=as_array(form.size).repeat(lanes),
            levelled=form.horizon is not None,
            work=scratch(7, len(slope), lanes),
        )
        if form.dissipation is None:
            return closure
        center, core, weight, lean, conservative = form.dissipation
        return closure._replace(
            kind=CONSERVATIVE if conservative else DISSIPATIVE,
            center=as_array(center).repeat(lanes),
            core=core,
            weight=Matrix.of(np.eye(len(center)) if weight is None else as_array(weight), lanes),
            lean=lean,
        )

    def gradients(self, form: StateForm, role: str) -> dict[str, Any]:
        """Return those of the perceptron's `tensors` that `pull_back` has summed."""
        return self.network.gradients(form.perceptron, role, gain=form.horizon or 1.0)


@cache
def _no_closure(dtype: Any) -> Closure:
    none = np.zeros(0)
    return Closure(
        Network.of(None, 1, dtype), none, none, none, True, FREE, none, 1.0, NO_MATRIX, 0.0, np.zeros((0, 0))
    )


@piece
def evaluate(closure: Closure, lanes: int, point: Pointer, out: Pointer) -> None:
    """Add the closure's values at a tile's `point` to `out`."""
    levels, values, count = buffer(closure.work, LEVELS), buffer(closure.work, VALUES), len(closure.size)
    shift, slope, size = at(closure.shift, 0), at(closure.slope, 0), at(closure.size, 0)
    for n in range(len(closure.slope)):
        levels[n] = shift[n] + slope[n] * point[n]
    for n in range(len(closure.slope) * closure.levelled):
        levels[n] = 2 * sigmoid(2 * levels[n]) - 1
    networks.evaluate(closure.network, levels, values)
    for n in range(count):
        values[n] *= size[n]
    if closure.kind == FREE:
        add(values, count, out)
        return
    offset, normal = buffer(closure.work, OFFSET), buffer(closure.work, NORMAL)
    for n in range(count):
        offset[n] = (point[n] - closure.center[n]) / closure.core
    transform(closure.weight, lanes, offset, normal)
    for lane in range(lanes):
        energy, removed = _energy_and_removed(closure, lanes, lane)
        for n in range(lane, count, lanes):
            out[n] += (values[n] * energy - offset[n] * removed) / (energy + 1)


@piece
def pull_back(closure: Closure, lanes: int, outer: Pointer, out: Pointer) -> None:
    """Add the gradient with respect to the last `evaluate`'s point, given `outer`, that with respect to its values."""
    count, levels = len(closure.size), buffer(closure.work, LEVELS)
    free, inner = buffer(closure.work, OUTER), buffer(closure.work, INNER)
    for n in range(count):
        free[n] = outer[n]
    if closure.kind != FREE:
        _project_back(closure, lanes, free, out)
    for n in range(count):
        free[n] *= closure.size[n]
    for n in range(len(closure.slope)):
        inner[n] = 0.0
    networks.pull_back(closure.network, free, inner)
    for n in range(len(closure.slope)):
        out[n] += inner[n] * (1 - levels[n] * levels[n] if closure.levelled else 1.0) * closure.slope[n]


@piece
def _energy_and_removed(closure: Closure, lanes: int, lane: int) -> tuple[float, float]:
    values, offset, normal = buffer(closure.work, VALUES), buffer(closure.work, OFFSET), buffer(closure.work, NORMAL)
    energy = power = sizes = 0.0
    for n in range(lane, len(closure.size), lanes):
        energy += offset[n] * normal[n]
        power += values[n] * normal[n]
        sizes += abs(values[n] * normal[n])
    return energy, power if closure.kind == CONSERVATIVE else max(power + closure.lean * sizes, 0.0)


@piece
def _project_back(closure: Closure, lanes: int, gradient: Pointer, out: Pointer) -> None:
    """Take a gradient from ``tau = (v E - u R) / (E + 1)`` to ``v``, in place, and add the states' part to `out`."""
    values, offset, normal = buffer(closure.work, VALUES), buffer(closure.work, OFFSET), buffer(closure.work, NORMAL)
    weighted, count = buffer(closure.work, WEIGHTED), len(closure.size)
    transform(closure.weight, lanes, values, weighted)
    for lane in range(lanes):
        energy, removed = _energy_and_removed(closure, lanes, lane)
        by_energy = by_removed = 0.0
        for n in range(lane, count, lanes):
            by_energy += gradient[n] * (values[n] + offset[n] * removed) / (energy + 1) ** 2
            by_removed -= gradient[n] * offset[n] / (energy + 1)
        by_removed *= closure.kind == CONSERVATIVE or removed > 0
        for n in range(lane, count, lanes):
            by_offset = 2 * by_energy * normal[n] + by_removed * weighted[n] - gradient[n] * removed / (energy + 1)
            out[n] += by_offset / closure.core
            gradient[n] = gradient[n] * energy / (energy + 1) + by_removed * normal[n]

"""The kernels of an SDE: its run, and the adjoint that takes a gradient back along that run.

The *tape* ``(tiles, substeps, stages + 1, size * lanes)`` holds each stage's point, and then the kick before a
network scales it.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy import ndarray

from torch_spopinf.integration.compiled import closures, drift, ensemble
from torch_spopinf.integration.compiled.algebra import (
    NO_MATRIX,
    Matrix,
    add,
    buffer,
    copy,
    scratch,
    transform,
)
from torch_spopinf.integration.compiled.blocks import Pointer, at
from torch_spopinf.integration.compiled.closures import Closure
from torch_spopinf.integration.compiled.drift import Drift
from torch_spopinf.integration.compiled.ensemble import Draws, Ensemble
from torch_spopinf.integration.compiled.simd import inlined, kernel
from torch_spopinf.integration.forms import SDEForm

WHITE, KICK, FACTOR, POINT = range(4)  # the buffers


class SDE(NamedTuple):
    drift: Drift
    amplitudes: ndarray  # for each lane; none if the noise has a matrix
    mixing: Matrix
    diffusion: Closure  # its values x stand for the factor exp(asinh(x))
    work: ndarray

    @property
    def cost(self) -> int:
        return self.drift.cost + self.diffusion.network.cost + 8 * self.drift.dim

    @classmethod
    def of(
        cls, form: SDEForm, noise: ndarray, method: str, step: float, lanes: int, dtype: Any, backwards: bool
    ) -> "SDE":
        """The `noise` stands in for the form's, and turns a draw into a kick."""
        amplitudes = noise.repeat(lanes) if noise.ndim == 1 else np.zeros(0)
        mixing = NO_MATRIX if noise.ndim == 1 else Matrix.of(noise, lanes)
        diffusion = Closure.of(form.diffusion, lanes, dtype, backwards)
        flow = Drift.of(form, method, step, lanes, dtype, backwards)
        return cls(flow, amplitudes, mixing, diffusion, scratch(4, flow.size, lanes))


@kernel
def advance(sde: SDE, states: ndarray, tape: ndarray, run: Ensemble, draws: Draws, first: int, last: int) -> None:
    """Take the tiles from `first` to `last` of `states` ``(tiles, r * lanes)`` through a block of draws, in place.

    Beyond its ``r`` columns of noise, a draw holds the signals. A `tape` with no tiles is not written.
    """
    dim, size, lanes = sde.drift.dim, sde.drift.size, sde.drift.lanes
    white, kick, taping = buffer(sde.work, WHITE), buffer(sde.work, KICK), len(tape) > 0
    _, substeps, slots, taped = tape.shape
    for tile in range(first, last):
        state = buffer(states, tile)
        step, phase = divmod(draws.done, run.substeps)
        for n in range(draws.length):
            points = at(tape, (tile * substeps + draws.done + n) * slots * taped)
            ensemble.read(draws, n, tile * lanes, lanes, 0, dim, white)
            if size > dim:
                ensemble.read(draws, n, tile * lanes, lanes, dim, size - dim, drift.signals(sde.drift))
            _mix(sde, white, kick)
            if taping:
                copy(kick, dim * lanes, at(points, (slots - 1) * taped))
            if len(sde.diffusion.size):
                _scale(sde, state, kick)
            drift.step(sde.drift, state, points, taping)
            add(kick, dim * lanes, state)
            phase += 1
            if phase == run.substeps:
                step, phase = step + 1, 0
                ensemble.write(run, step, tile * lanes, lanes, state)


@kernel
def advance_back(
    sde: SDE, tape: ndarray, path: ndarray, drawn: ndarray, begin: int, end: int, first: int, last: int
) -> None:
    """Take the gradients of a `path` ``(tiles, steps + 1, r * lanes)`` back from substep `end` to substep `begin`.

    The last snapshot's place carries the gradient from one call to the next, and the first's gets it in the end.

    `drawn` ``(tiles, substeps, size * lanes)`` gets those of the kicks on the tape, and then of the signals.
    """
    (_, substeps, slots, taped), (_, snapshots, count) = tape.shape, path.shape
    every, factor = substeps // (snapshots - 1), buffer(sde.work, FACTOR)
    for tile in range(first, last):
        start, gradient = at(path, tile * snapshots * count), buffer(sde.work, KICK)
        carried = at(start, (snapshots - 1) * count)
        copy(carried, count, gradient)
        for n in range(end - 1, begin - 1, -1):
            if (n + 1) % every == 0 and n + 1 < substeps:
                add(at(start, (n + 1) // every * count), count, gradient)
            points, own = at(tape, (tile * substeps + n) * slots * taped), at(drawn, (tile * substeps + n) * taped)
            copy(gradient, count, own)
            drift.step_back(sde.drift, gradient, points)
            if len(sde.diffusion.size):
                kick = at(points, (slots - 1) * taped)
                _diffusion_at(sde, points, factor)
                for i in range(count):
                    own[i] *= _positive(factor[i])
                    factor[i] = own[i] * kick[i] / math.sqrt(factor[i] ** 2 + 1)
                closures.pull_back(sde.diffusion, sde.drift.lanes, factor, gradient)
            copy(at(gradient, count), taped - count, at(own, count))
        copy(gradient, count, carried)
        if begin == 0:
            add(gradient, count, start)


@inlined
def _mix(sde: SDE, white: Pointer, kick: Pointer) -> None:
    amplitudes = at(sde.amplitudes, 0)
    for i in range(len(sde.amplitudes)):
        kick[i] = amplitudes[i] * white[i]
    if not len(sde.amplitudes):
        transform(sde.mixing, sde.drift.lanes, white, kick)


@inlined
def _scale(sde: SDE, state: Pointer, kick: Pointer) -> None:
    point, factor, count = buffer(sde.work, POINT), buffer(sde.work, FACTOR), len(sde.diffusion.size)
    copy(state, count, point)
    copy(drift.signals(sde.drift), sde.drift.size * sde.drift.lanes - count, at(point, count))
    _diffusion_at(sde, point, factor)
    for i in range(count):
        kick[i] *= _positive(factor[i])


@inlined
def _diffusion_at(sde: SDE, point: Pointer, out: Pointer) -> None:
    for i in range(len(sde.diffusion.size)):
        out[i] = 0.0
    closures.evaluate(sde.diffusion, sde.drift.lanes, point, out)


@inlined
def _positive(x: float) -> float:
    """Return ``exp(asinh(x))``, in a form that does not cancel."""
    larger = abs(x) + math.sqrt(x * x + 1)
    return larger if x >= 0 else 1 / larger

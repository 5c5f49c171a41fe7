"""The kernels of a model with memory: its run, and the adjoint that takes a gradient back along that run.

A tile's past is a ring of rows, one a step. A row holds the state, the residual and the unscaled kick of the step that
begins there, and a network's hidden state. For the adjoint the ring is as long as the whole run, and a *tape*
``(tiles, steps, 4 parts, size * lanes)`` holds the points of the base's flow.

With signals, a draw goes on after its noise with the season's factor on that noise, the signals' share of the term,
what a network sees of them, and the signals of each part of the flow. The middle two also end the row.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy import ndarray

from torch_spopinf.integration.compiled import corrector, drift, ensemble, monomials
from torch_spopinf.integration.compiled.algebra import (
    NO_MATRIX,
    Matrix,
    add,
    as_array,
    buffer,
    copy,
    scratch,
    transform,
)
from torch_spopinf.integration.compiled.blocks import Pointer, at, exponential
from torch_spopinf.integration.compiled.corrector import KernelCorrector, Sources
from torch_spopinf.integration.compiled.drift import Drift
from torch_spopinf.integration.compiled.ensemble import Draws, Ensemble
from torch_spopinf.integration.compiled.simd import inlined, kernel, piece
from torch_spopinf.integration.forms import MemoryForm
from torch_spopinf.structure.memory import FADED

STAGES = 4  # of RK4
REGRESSORS, TERM, LOG_SCALE, RADIAL, TAPER, STATE, WHITE, KICK, GRADIENT = range(9)  # the buffers


class Recursion(NamedTuple):
    """A `MemoryForm`. Without a guard, its `whitening` is zero and its `cap` infinite."""

    flow: Drift
    parts: int
    lags: ndarray
    feature_steps: int  # how many of the present state and its lags enter through the flow's further monomials
    center: ndarray
    cap: ndarray
    weights: Matrix
    noise: Matrix
    whitening: Matrix
    transposes: tuple[Matrix, Matrix]  # of the weights and the whitening, if it is to be differentiated
    network: KernelCorrector
    work: ndarray

    @property
    def cost(self) -> int:
        rows = len(self.network.network.gather) // self.flow.lanes
        return self.parts * self.flow.cost + len(self.weights.entries) + rows * self.network.network.cost

    @classmethod
    def of(cls, form: MemoryForm, dt: float, lanes: int, dtype: Any, backwards: bool, summing: bool) -> "Recursion":
        """With `summing`, the adjoint sums the gradients of the network's weights too."""
        memory, dim = form.memory, form.memory.lags.dim
        center, weights, noise = (as_array(part) for part in memory[1:4])
        weights = weights[:, : memory.lags.further.stop]
        whitening, cap = np.zeros((dim, dim)), np.full(dim, np.inf)
        if memory.guard is not None:
            whitening, cap = (as_array(part) for part in memory.guard)
        first, second = (Matrix.of(matrix, lanes) if backwards else NO_MATRIX for matrix in (weights.T, whitening))
        work = scratch(9, max(memory.lags.width, len(form.base.coefficients)), lanes)
        work[REGRESSORS, :lanes] = 1
        return cls(
            flow=Drift.of(form.base, "rk4", dt / form.parts, lanes, dtype, backwards),
            parts=form.parts,
            lags=np.array(memory.lags.steps, dtype=np.int64),
            feature_steps=len(memory.lags.feature_lags),
            center=center.repeat(lanes),
            cap=cap.repeat(lanes),
            weights=Matrix.of(weights, lanes),
            noise=Matrix.of(noise, lanes),
            whitening=Matrix.of(whitening.T, lanes),
            transposes=(first, second),
            network=KernelCorrector.of(form.corrector, lanes, dtype, summing),
            work=work,
        )


@kernel
def advance(
    model: Recursion, rings: ndarray, present: int, tape: ndarray, run: Ensemble, draws: Draws, first: int, last: int
) -> None:
    """Take the tiles from `first` to `last` through a block of draws. The run began at row `present` of the `rings`."""
    (_, depth, _), (_, steps, stages, taped), lanes = rings.shape, tape.shape, model.flow.lanes
    count, taping, dim, signals = len(model.center), len(tape) > 0, model.flow.dim, model.flow.size - model.flow.dim
    driven = dim + model.network.signals // lanes
    white, kick, state = buffer(model.work, WHITE), buffer(model.work, KICK), buffer(model.work, STATE)
    term, log_scale = buffer(model.work, TERM), buffer(model.work, LOG_SCALE)
    taper, cap = buffer(model.work, TAPER), at(model.cap, 0)
    for tile in range(first, last):
        (step, phase), now = divmod(draws.done, run.substeps), (present + draws.done) % depth
        for n in range(draws.length):
            row, following = _row(rings, tile, now, 0), _row(rings, tile, now, depth - 1)
            ensemble.read(draws, n, tile * lanes, lanes, 0, dim, white)
            transform(model.noise, lanes, white, kick)
            if signals:
                ensemble.read(draws, n, tile * lanes, lanes, dim, dim, white)
                for i in range(count):
                    kick[i] *= white[i]
                ensemble.read(draws, n, tile * lanes, lanes, 2 * dim, driven, at(row, 3 * count + model.network.hidden))
            _predict(model, rings, tile, now)
            copy(kick, count, at(row, 2 * count))
            if len(model.network.unit):
                for i in range(count):
                    kick[i] *= exponential(taper[i] * log_scale[i])
                copy(corrector.next_hidden(model.network), model.network.hidden, at(following, 3 * count))
            copy(row, count, state)
            for part in range(model.parts):
                points = at(tape, ((tile * steps + draws.done + n) * stages + STAGES * part) * taped)
                ensemble.read(
                    draws, n, tile * lanes, lanes, 2 * dim + driven + part * signals, signals, drift.signals(model.flow)
                )
                drift.step(model.flow, state, points, taping)
            for i in range(count):
                row[count + i] = taper[i] * min(max(term[i], -cap[i]), cap[i]) + kick[i]
                state[i] += row[count + i]
            now, phase = now + 1 if now + 1 < depth else 0, phase + 1
            if phase == run.substeps:
                step, phase = step + 1, 0
                ensemble.write(run, step, tile * lanes, lanes, state)
            copy(state, count, following)


@kernel
def advance_back(
    model: Recursion,
    rings: ndarray,
    tape: ndarray,
    gradients: ndarray,
    signals: ndarray,
    begin: int,
    end: int,
    first: int,
    last: int,
) -> None:
    """Turn `gradients`, which are laid out like the `rings` and hold those of the path, into those of every row.

    Each call goes back from step `end` to step `begin`.

    `signals` ``(tiles, steps, parts, k * lanes)`` gets the gradients of those in the base's flow.
    """
    (_, depth, _), (_, steps, _, taped), count = rings.shape, tape.shape, len(model.center)
    state, present = buffer(model.work, STATE), depth - 1 - steps
    for tile in range(first, last):
        for n in range(end - 1, begin - 1, -1):
            own, following = _row(gradients, tile, present + n, 0), _row(gradients, tile, present + n + 1, 0)
            add(following, count, at(own, count))
            copy(following, count, state)
            for part in range(model.parts - 1, -1, -1):
                place = (tile * steps + n) * model.parts + part
                drift.step_back(model.flow, state, at(tape, place * STAGES * taped))
                copy(at(state, count), taped - count, at(signals, place * (taped - count)))
            add(state, count, own)
            _predict(model, rings, tile, present + n)
            _guard_back(model, at(_row(rings, tile, present + n, 0), 2 * count), at(own, count), own)
            _predict_back(model, rings, gradients, tile, present + n)


@inlined
def _row(rings: ndarray, tile: int, now: int, back: int) -> Pointer:
    _, depth, length = rings.shape
    return at(rings, (tile * depth + (now - back if now >= back else now - back + depth)) * length)


@inlined
def _sources(rings: ndarray, tile: int, now: int, count: int) -> Sources:
    last, before, earliest = _row(rings, tile, now, 1), _row(rings, tile, now, 2), _row(rings, tile, now, 3)
    return _row(rings, tile, now, 0), last, at(last, count), at(before, count), at(earliest, count)


@inlined
def _library_place(model: Recursion, k: int) -> int:
    """Return where the library's regressors at the lag number `k` start, counted from the present state's."""
    return (1 + 2 * len(model.lags)) * len(model.center) + k * len(model.flow.factors) * model.flow.lanes


@inlined
def _predict(model: Recursion, rings: ndarray, tile: int, now: int) -> None:
    """Work out the term before its guard, the noise's log-scale, and the guard's taper."""
    count, lanes, lags = len(model.center), model.flow.lanes, len(model.lags)
    states, center = at(buffer(model.work, REGRESSORS), lanes), at(model.center, 0)
    term, radial, taper = buffer(model.work, TERM), buffer(model.work, RADIAL), buffer(model.work, TAPER)
    for k in range(1 + lags):
        row = _row(rings, tile, now, model.lags[k - 1] if k else 0)
        for i in range(count):
            states[k * count + i] = row[i] - center[i]
        if k:
            copy(at(row, count), count, at(states, (lags + k) * count))
        if k < model.feature_steps:
            monomials.evaluate(model.flow.factors, lanes, row, at(states, _library_place(model, k)))
    transform(model.weights, lanes, buffer(model.work, REGRESSORS), term)
    hidden = at(_row(rings, tile, now, 0), 3 * count)
    driven = at(hidden, model.network.hidden)
    if model.flow.size > model.flow.dim:
        add(driven, count, term)
    if len(model.network.unit):
        sources, log_scale = _sources(rings, tile, now, count), buffer(model.work, LOG_SCALE)
        corrector.evaluate(model.network, sources, center, at(driven, count), hidden, term, log_scale)
    transform(model.whitening, lanes, states, radial)
    for lane in range(lanes):
        share = min(max((FADED - _radius(radial, lane, lanes, model.flow.dim)) / (FADED - 1), 0.0), 1.0)
        for i in range(model.flow.dim):
            taper[i * lanes + lane] = share


@inlined
def _guard_back(model: Recursion, kick: Pointer, residual: Pointer, state: Pointer) -> None:
    """From the `residual`'s gradient, put those of the term and the log-scale in their place, and add the state's."""
    term, log_scale = buffer(model.work, TERM), buffer(model.work, LOG_SCALE)
    radial, taper, lanes = buffer(model.work, RADIAL), buffer(model.work, TAPER), model.flow.lanes
    for lane in range(lanes):
        share, by_share = taper[lane], 0.0
        for i in range(lane, len(model.center), lanes):
            scaled = kick[i] * exponential(share * log_scale[i]) if len(model.network.unit) else 0.0
            by_share += residual[i] * (min(max(term[i], -model.cap[i]), model.cap[i]) + scaled * log_scale[i])
            term[i] = residual[i] * share * (abs(term[i]) <= model.cap[i])
            log_scale[i] = residual[i] * share * scaled
        rate = -by_share / ((FADED - 1) * _radius(radial, lane, lanes, model.flow.dim)) if 0 < share < 1 else 0.0
        for i in range(lane, len(model.center), lanes):
            radial[i] *= rate
    transform(model.transposes[1], lanes, radial, buffer(model.work, GRADIENT))
    add(buffer(model.work, GRADIENT), len(model.center), state)


@inlined
def _predict_back(model: Recursion, rings: ndarray, gradients: ndarray, tile: int, now: int) -> None:
    count, lanes, lags = len(model.center), model.flow.lanes, len(model.lags)
    term, regressors = buffer(model.work, TERM), buffer(model.work, GRADIENT)
    transform(model.transposes[0], lanes, term, regressors)
    for k in range(1 + lags):
        lag = model.lags[k - 1] if k else 0
        row = _row(gradients, tile, now, lag)
        if k < model.feature_steps:
            features = at(regressors, lanes + _library_place(model, k))
            monomials.pull_back(model.flow.factors, lanes, _row(rings, tile, now, lag), features, row)
        add(at(regressors, lanes + k * count), count, row)
        if k:
            add(at(regressors, lanes + (lags + k) * count), count, at(row, count))
    if len(model.network.unit):
        hidden, later = at(_row(gradients, tile, now, 0), 3 * count), at(_row(gradients, tile, now + 1, 0), 3 * count)
        sources = _sources(gradients, tile, now, count)
        corrector.pull_back(model.network, term, buffer(model.work, LOG_SCALE), later, sources, hidden)


@piece
def _radius(radial: Pointer, lane: int, lanes: int, dim: int) -> float:
    square = 0.0
    for i in range(dim):
        square += radial[i * lanes + lane] ** 2
    return math.sqrt(square)

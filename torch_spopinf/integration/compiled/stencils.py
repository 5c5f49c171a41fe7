"""The kernel of a stencil, with or without a linear memory. Vector instructions run along the sites of one member.

Each channel of a field is a *plane*: the lattice with a margin, flattened, so a neighbour is a fixed distance away.
Sums run over the whole *span* from the first site to the last, and what they leave in the margins is then replaced.
"""

import math
from typing import NamedTuple

from numpy import ndarray

from torch_spopinf.integration.compiled import ensemble
from torch_spopinf.integration.compiled.algebra import buffer, copy
from torch_spopinf.integration.compiled.blocks import Pointer, at
from torch_spopinf.integration.compiled.ensemble import Draws, Ensemble
from torch_spopinf.integration.compiled.simd import LANES, inlined, kernel, load, multiply_add, piece, splat, store
from torch_spopinf.structure.memory import FADED

BLOCK = 4 * LANES  # sites whose sums stay in registers
STATE, POINT, OLD, SLOPE, WHITE, FLAT = range(6)  # the buffers


class Planes(NamedTuple):
    channels: int
    size: int  # of one plane, with room for a block that overshoots
    first: int
    span: int
    rows: int
    columns: int
    pitch: int  # from one row to the next
    margins: ndarray  # (n, 2): each place in a margin, and the site that it repeats or else -1


class Sums(NamedTuple):
    """Polynomials in the values around a site. Each is a sum of *runs*: a linear form, times one more value or 1."""

    ends: ndarray  # where each polynomial's runs begin, and where the last one's end
    factors: ndarray  # how far off each run's further value is
    multiplied: ndarray  # whether it has one
    constants: ndarray  # that of each run's form
    firsts: ndarray  # where each run's terms begin, and where the last one's end
    weights: ndarray
    places: ndarray


class KernelStencil(NamedTuple):
    """Without a memory, `lags` is empty."""

    planes: Planes
    tableau: ndarray
    parts: int
    drift: Sums
    noise: Sums
    lags: ndarray  # from 0
    terms: Sums  # the channels' for each lag in turn, on the planes of the states and then of the residuals
    center: ndarray
    whitening: ndarray  # zero without a guard, whose cap is then infinite
    cap: ndarray
    conserves_mass: bool
    work: ndarray

    @property
    def cost(self) -> int:
        drift = self.parts * self.tableau.shape[1] * (len(self.drift.weights) + len(self.drift.factors) + 4)
        return self.planes.span * (drift + len(self.noise.weights) + len(self.terms.weights) + 8)


@kernel
def advance(
    model: KernelStencil, states: ndarray, rings: ndarray, run: Ensemble, draws: Draws, first: int, last: int
) -> None:
    """Take the members from `first` to `last` of flat `states` through a block of draws, in place.

    A memory's `rings` ``(members, depth, 2 * channels * size)`` hold the states less their centre and the residuals,
    a row a step. The run began at the last row.
    """
    planes, dim, depth = model.planes, states.shape[1], rings.shape[1]
    state, white, flat = buffer(model.work, STATE), buffer(model.work, WHITE), buffer(model.work, FLAT)
    for member in range(first, last):
        step, phase = divmod(draws.done, run.substeps)
        _spread(planes, buffer(states, member), state)
        for n in range(draws.length):
            ensemble.read(draws, n, member, 1, 0, dim, flat)
            _spread(planes, flat, white)
            _fill_margins(planes, white)
            if len(model.lags):
                _step_with_memory(model, at(rings, member * depth * rings.shape[2]), depth, draws.done + n)
            else:
                _flow(model)
                _add_sums(planes, model.noise, 0, white, state, True)
            phase += 1
            if phase == run.substeps:
                step, phase = step + 1, 0
                _collect(planes, state, flat)
                ensemble.write(run, step, member, 1, flat)
                if run.lifetimes[member] <= step:
                    _spread(planes, flat, state)
        _collect(planes, state, buffer(states, member))


@piece
def _flow(model: KernelStencil) -> None:
    planes, state, slope = model.planes, buffer(model.work, STATE), buffer(model.work, SLOPE)
    point, old, stages = buffer(model.work, POINT), buffer(model.work, OLD), model.tableau.shape[1]
    for _ in range(model.parts):
        _fill_margins(planes, state)
        copy(state, planes.channels * planes.size, old)
        for stage in range(stages):
            _add_sums(planes, model.drift, 0, point if stage else old, slope, False)
            weight, reach = splat(model.tableau[0, stage]), splat(model.tableau[1, stage])
            for channel in range(planes.channels):
                start = channel * planes.size + planes.first
                for n in range(start, start + planes.span, LANES):
                    rate = load(slope, n)
                    store(state, n, multiply_add(weight, rate, load(state, n)))
                    store(point, n, multiply_add(reach, rate, load(old, n)))
            _fill_margins(planes, point)


@piece
def _step_with_memory(model: KernelStencil, ring: Pointer, depth: int, done: int) -> None:
    planes, state, count = model.planes, buffer(model.work, STATE), model.planes.channels * model.planes.size
    now = (depth - 1 + done) % depth
    offsets, term = at(ring, 2 * count * now), buffer(model.work, SLOPE)
    residual = at(offsets, count)
    for channel in range(planes.channels):
        for n in range(channel * planes.size, (channel + 1) * planes.size):
            offsets[n] = state[n] - model.center[channel]
    _fill_margins(planes, offsets)
    for k in range(len(model.lags)):
        row = at(ring, 2 * count * ((now + depth - model.lags[k]) % depth))
        _add_sums(planes, model.terms, k * planes.channels, row, term, k > 0)
    _guard(model, offsets, term, residual)
    _add_sums(planes, model.noise, 0, buffer(model.work, WHITE), residual, True)
    if model.conserves_mass:
        _subtract_means(planes, residual)
    _fill_margins(planes, residual)
    _flow(model)
    for n in range(count):
        state[n] += residual[n]


@inlined
def _guard(model: KernelStencil, offsets: Pointer, term: Pointer, out: Pointer) -> None:
    channels, size = model.planes.channels, model.planes.size
    for n in range(model.planes.first, model.planes.first + model.planes.span):
        square = 0.0
        for j in range(channels):
            radial = 0.0
            for i in range(channels):
                radial += offsets[i * size + n] * model.whitening[i, j]
            square += radial * radial
        share = 1.0 if square <= 1 else max((FADED - math.sqrt(square)) / (FADED - 1), 0.0)
        for i in range(channels):
            out[i * size + n] = share * min(max(term[i * size + n], -model.cap[i]), model.cap[i])


@inlined
def _subtract_means(planes: Planes, field: Pointer) -> None:
    for channel in range(planes.channels):
        plane, total = at(field, channel * planes.size + planes.first), 0.0
        for row in range(planes.rows):
            for column in range(planes.columns):
                total += plane[row * planes.pitch + column]
        for n in range(planes.span):
            plane[n] -= total / (planes.rows * planes.columns)


@piece
def _add_sums(planes: Planes, sums: Sums, first: int, source: Pointer, out: Pointer, adding: bool) -> None:
    """Write or add one polynomial for each channel, from number `first` on, at every site."""
    weights, places, firsts, one = at(sums.weights, 0), at(sums.places, 0), at(sums.firsts, 0), splat(1.0)
    for channel in range(planes.channels):
        for site in range(planes.first, planes.first + planes.span, BLOCK):
            here, there = at(source, site), at(out, channel * planes.size + site)
            t0 = t1 = t2 = t3 = splat(0.0)
            if adding:
                t0, t1, t2, t3 = load(there, 0), load(there, LANES), load(there, 2 * LANES), load(there, 3 * LANES)
            for run in range(sums.ends[first + channel], sums.ends[first + channel + 1]):
                s0 = s1 = s2 = s3 = splat(sums.constants[run])
                for n in range(firsts[run], firsts[run + 1]):
                    weight, values = splat(weights[n]), at(here, places[n])
                    s0, s1 = multiply_add(weight, load(values, 0), s0), multiply_add(weight, load(values, LANES), s1)
                    s2 = multiply_add(weight, load(values, 2 * LANES), s2)
                    s3 = multiply_add(weight, load(values, 3 * LANES), s3)
                f0 = f1 = f2 = f3 = one
                if sums.multiplied[run]:
                    f = at(here, sums.factors[run])
                    f0, f1, f2, f3 = load(f, 0), load(f, LANES), load(f, 2 * LANES), load(f, 3 * LANES)
                t0, t1 = multiply_add(s0, f0, t0), multiply_add(s1, f1, t1)
                t2, t3 = multiply_add(s2, f2, t2), multiply_add(s3, f3, t3)
            store(there, 0, t0)
            store(there, LANES, t1)
            store(there, 2 * LANES, t2)
            store(there, 3 * LANES, t3)


@piece
def _fill_margins(planes: Planes, field: Pointer) -> None:
    margins = at(planes.margins, 0)
    for channel in range(planes.channels):
        plane = at(field, channel * planes.size)
        for n in range(len(planes.margins)):
            plane[margins[2 * n]] = plane[margins[2 * n + 1]] if margins[2 * n + 1] >= 0 else 0.0


@piece
def _spread(planes: Planes, flat: Pointer, field: Pointer) -> None:
    for line in range(planes.channels * planes.rows):
        copy(at(flat, line * planes.columns), planes.columns, at(field, _start_of(planes, line)))


@piece
def _collect(planes: Planes, field: Pointer, flat: Pointer) -> None:
    for line in range(planes.channels * planes.rows):
        copy(at(field, _start_of(planes, line)), planes.columns, at(flat, line * planes.columns))


@inlined
def _start_of(planes: Planes, line: int) -> int:
    return line // planes.rows * planes.size + planes.first + line % planes.rows * planes.pitch

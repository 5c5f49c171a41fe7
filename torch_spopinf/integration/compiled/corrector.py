"""A memory's network on a tile, forwards and backwards, as `structure.features` defines what goes in and comes out."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy import ndarray

from torch_spopinf.integration.compiled import networks
from torch_spopinf.integration.compiled.algebra import add, as_array, buffer, copy, scratch
from torch_spopinf.integration.compiled.blocks import Pointer, at
from torch_spopinf.integration.compiled.networks import Network
from torch_spopinf.integration.compiled.simd import inlined, piece
from torch_spopinf.integration.forms import CorrectorForm
from torch_spopinf.structure.features import CHANGE_LIMIT, CHANNELS, FEATURE_LIMIT, LOG_SCALE_LIMIT

FEATURES, OUTPUTS, GRADIENT = range(3)  # the buffers. Signals and a hidden state follow the features.

Sources = tuple[Pointer, Pointer, Pointer, Pointer, Pointer]  # the last two states, and the last three residuals


class KernelCorrector(NamedTuple):
    """A `CorrectorForm`, with each constant repeated for the lanes. One without a `unit` stands for none."""

    network: Network
    shrink: ndarray  # one over each channel's size
    unit: ndarray
    hidden: int  # entries of a tile's hidden state
    signals: int  # and of its signals
    work: ndarray

    @classmethod
    def of(cls, form: CorrectorForm | None, lanes: int, dtype: Any, backwards: bool) -> "KernelCorrector":
        network = Network.of(form and form.perceptron, lanes, dtype, backwards)
        if form is None:
            return cls(network, np.zeros(0), np.zeros(0), 0, 0, np.zeros((0, 0)))
        shrink, unit = (as_array(part).repeat(lanes) for part in (1 / form.sizes, form.unit))
        work = scratch(3, form.sizes.numel() + form.signals + form.hidden, lanes)
        return cls(network, shrink, unit, form.hidden * lanes, form.signals * lanes, work)


@piece
def evaluate(
    corrector: KernelCorrector,
    sources: Sources,
    center: Pointer,
    signals: Pointer,
    hidden: Pointer,
    term: Pointer,
    log_scale: Pointer,
) -> None:
    """Add the network's change to `term`, and write the log of its factor on the noise."""
    features, outputs = buffer(corrector.work, FEATURES), buffer(corrector.work, OUTPUTS)
    (state, before, first, second, third), count = sources, len(corrector.unit)
    shrink, unit = at(corrector.shrink, 0), at(corrector.unit, 0)
    for n in range(count):
        features[n], features[count + n] = state[n] - center[n], state[n] - before[n]
    for n in range(count):
        newer, older = first[n] - second[n], second[n] - third[n]
        features[2 * count + n], features[3 * count + n], features[4 * count + n] = first[n], newer, newer - older
    for n in range(CHANNELS * count):
        features[n] = _levelled(features[n] * shrink[n], FEATURE_LIMIT)
    copy(signals, corrector.signals, at(features, CHANNELS * count))
    copy(hidden, corrector.hidden, at(features, CHANNELS * count + corrector.signals))
    networks.evaluate(corrector.network, features, outputs)
    for n in range(count):
        outputs[n] = _levelled(outputs[n], CHANGE_LIMIT)
        term[n] += unit[n] * outputs[n]
    for n in range(count):
        log_scale[n] = outputs[count + n] = _levelled(outputs[count + n], LOG_SCALE_LIMIT)


@inlined
def next_hidden(corrector: KernelCorrector) -> Pointer:
    """Return the hidden state that the last `evaluate` left."""
    return at(buffer(corrector.work, OUTPUTS), 2 * len(corrector.unit))


@piece
def pull_back(
    corrector: KernelCorrector, term: Pointer, log_scale: Pointer, later: Pointer, sources: Sources, hidden: Pointer
) -> None:
    """Add to the gradients of the last `evaluate`'s `sources` and `hidden`, given those of its three results."""
    features, outputs = buffer(corrector.work, FEATURES), buffer(corrector.work, OUTPUTS)
    gradient, count = buffer(corrector.work, GRADIENT), len(corrector.unit)
    for n in range(count):
        outputs[n] = term[n] * corrector.unit[n] * _slope(outputs[n], CHANGE_LIMIT)
        outputs[count + n] = log_scale[n] * _slope(outputs[count + n], LOG_SCALE_LIMIT)
    copy(later, corrector.hidden, next_hidden(corrector))
    for n in range(CHANNELS * count + corrector.signals + corrector.hidden):
        gradient[n] = 0.0
    networks.pull_back(corrector.network, outputs, gradient)
    add(at(gradient, CHANNELS * count + corrector.signals), corrector.hidden, hidden)
    for n in range(CHANNELS * count):
        gradient[n] *= _slope(features[n], FEATURE_LIMIT) * corrector.shrink[n]
    state, before, first, second, third = sources
    for n in range(count):
        step, newer, curve = gradient[count + n], gradient[3 * count + n], gradient[4 * count + n]
        state[n] += gradient[n] + step
        before[n] -= step
        first[n] += gradient[2 * count + n] + newer + curve
        second[n] -= newer + 2 * curve
        third[n] += curve


@inlined
def _levelled(value: float, limit: float) -> float:
    return value * limit / math.sqrt(limit * limit + value * value)


@inlined
def _slope(levelled: float, limit: float) -> float:
    """Return the slope of `_levelled` where it has this value."""
    room = max(1 - levelled * levelled / (limit * limit), 0.0)
    return room * math.sqrt(room)

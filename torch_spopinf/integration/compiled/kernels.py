"""The compiled steppers. Each takes a range of an ensemble's members through a block of noise, in place."""

import numba
import numpy as np
from numpy import ndarray

from torch_spopinf.integration.compiled.pieces import advance_drift, drift_workspace, transform
from torch_spopinf.integration.compiled.simd import LANES, compiled
from torch_spopinf.structure.memory import FADED


@compiled
def advance(
    terms: ndarray,
    tableau: ndarray,
    noise: ndarray,
    correlated: bool,
    states: ndarray,
    lanes: int,
    substeps: int,
    limit: float,
    path: ndarray,
    lifetimes: ndarray,
    draws: ndarray,
    done: int,
    first_member: int,
    last_member: int,
) -> None:
    """Take one substep of an SDE for each of `draws` ``(n, members, r + k)``, `done` substeps into the run.

    The last ``k`` entries of a draw are its signals, which the drift takes as further states that stand still.
    """
    dim, size = states.shape[1], draws.shape[2]
    old, new, work = np.zeros(size * lanes), np.zeros(size * lanes), drift_workspace(size, lanes)
    for first in range(first_member, last_member, lanes):
        members = min(lanes, last_member - first)
        old[:] = 0.0
        for lane, i in np.ndindex(members, dim):
            old[i * lanes + lane] = states[first + lane, i]
        step, phase = divmod(done, substeps)
        for n in range(len(draws)):
            for i in range(dim, size):
                for lane in range(members):
                    old[i * lanes + lane] = draws[n, first + lane, i]
            advance_drift(terms, tableau, size, lanes, old, new, work)
            phase += 1
            if phase == substeps:
                step, phase = step + 1, 0
            for lane in range(members):
                member, finite = numba.uint64(first + lane), True
                for i in range(dim):
                    kick = noise[i, i] * draws[n, member, i]
                    if correlated:
                        for k in range(i):
                            kick += noise[i, k] * draws[n, member, k]
                    place = numba.uint64(i * lanes + lane)
                    old[place] = value = new[place] + kick
                    if phase == 0:
                        path[numba.uint64(step), member, i] = value
                        finite &= abs(value) < limit
                if not finite:
                    lifetimes[member] = min(lifetimes[member], step)
                    for i in range(dim):
                        old[i * lanes + lane] = path[step, member, i] = np.nan
        for lane, i in np.ndindex(members, dim):
            states[first + lane, i] = old[i * lanes + lane]


@compiled
def remember(
    terms: ndarray,
    tableau: ndarray,
    parts: int,
    lags: ndarray,
    center: ndarray,
    weights: ndarray,
    noise: ndarray,
    whitening: ndarray,
    cap: ndarray,
    pasts: ndarray,
    lanes: int,
    substeps: int,
    limit: float,
    path: ndarray,
    lifetimes: ndarray,
    draws: ndarray,
    done: int,
    first_member: int,
    last_member: int,
) -> None:
    """Take one step with memory for each of `draws`, with the base's flow in `parts`.

    `pasts` ``(tiles, 2, depth, r * lanes)`` holds rings of states and residuals: step ``n`` is at ``n % depth``.
    """
    dim, depth, count = len(center), pasts.shape[2], len(lags)
    size, width = dim * lanes, 1 + (1 + 2 * count) * dim
    old, new, white, work = np.zeros(size), np.zeros(size), np.zeros(size), drift_workspace(dim, lanes)
    room = size + LANES * lanes
    term, kick, radial = np.zeros(room), np.zeros(room), np.zeros(room)
    regressors, centers = np.ones(width * lanes), np.repeat(center, lanes)
    for first in range(first_member, last_member, lanes):
        members = min(lanes, last_member - first)
        states, residuals = pasts[first // lanes, 0], pasts[first // lanes, 1]
        for n in range(len(draws)):
            now = (done + n) % depth
            for at in range(size):
                new[at] = states[now, at]
                regressors[lanes + at] = new[at] - centers[at]
            for k in range(count):
                then, ahead, behind = (now + depth - lags[k]) % depth, lanes + (1 + k) * size, count * size
                for at in range(size):
                    regressors[numba.uint64(ahead + at)] = states[then, at] - centers[at]
                    regressors[numba.uint64(ahead + behind + at)] = residuals[then, at]
            for _ in range(parts):
                for at in range(size):
                    old[at] = new[at]
                advance_drift(terms, tableau, dim, lanes, old, new, work)
            for lane, i in np.ndindex(members, dim):
                white[i * lanes + lane] = draws[n, first + lane, i]
            transform(weights, dim, width, lanes, regressors, term)
            transform(noise, dim, dim, lanes, white, kick)
            transform(whitening, dim, dim, lanes, regressors[lanes:], radial)
            step, phase = divmod(done + n + 1, substeps)
            for lane in range(members):
                square, finite = 0.0, True
                for i in range(dim):
                    square += radial[i * lanes + lane] ** 2
                presence = min(max((FADED - np.sqrt(square)) / (FADED - 1), 0.0), 1.0)
                for i in range(dim):
                    at = i * lanes + lane
                    residuals[now, at] = presence * min(max(term[at], -cap[i]), cap[i]) + kick[at]
                    states[(now + 1) % depth, at] = value = new[at] + residuals[now, at]
                    if phase == 0:
                        path[step, first + lane, i] = value
                        finite &= abs(value) < limit
                if not finite:
                    lifetimes[first + lane] = min(lifetimes[first + lane], step)
                    for i in range(dim):
                        states[(now + 1) % depth, i * lanes + lane] = path[step, first + lane, i] = np.nan

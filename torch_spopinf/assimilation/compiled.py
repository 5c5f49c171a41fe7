"""The analysis of `update.py` for the CPU. On small regions, torch would spend most of its time between operations."""

import math

import numba
import numpy as np
from numpy import ndarray

from torch_spopinf.integration.compiled.caching import cached

# Sums may be reordered, so that they are vectorised. NaN and infinity keep their meaning.
_OPTIONS = {"fastmath": {"reassoc", "contract"}, "error_model": "numpy"}
_piece = numba.njit(no_cpython_wrapper=True, no_cfunc_wrapper=True, **_OPTIONS)  # type: ignore[call-overload]


@_piece
def _factor(rows: ndarray, count: int, length: int, diagonal: float, root: ndarray) -> None:
    """Write the Cholesky factor of ``diagonal * I + A @ A.T`` into `root`, for ``A = rows[:count, :length]``."""
    for i in range(count):
        for j in range(i + 1):
            total = 0.0
            for n in range(length):
                total += rows[i, n] * rows[j, n]
            for n in range(j):
                total -= root[i, n] * root[j, n]
            root[i, j] = math.sqrt(total + diagonal) if i == j else total / root[j, j]


@_piece
def _solve(root: ndarray, shift: float, rows: ndarray, count: int) -> None:
    """Multiply the first `count` rows in place by the inverse of the lower-triangular ``root + shift * I``."""
    for i in range(count):
        row = rows[i]
        for j in range(i):
            weight, earlier = root[i, j], rows[j]
            for n in range(len(row)):
                row[n] -= weight * earlier[n]
        inverse = 1 / (root[i, i] + shift)
        for n in range(len(row)):
            row[n] *= inverse


@_piece
def _compress(table: ndarray, jitter: float, columns: ndarray, root: ndarray) -> None:
    """Overwrite the first rows of a table by as many as there are members, as `update._compressed` does."""
    sensors, members = table.shape[0], table.shape[1] - 1
    trace = 0.0
    for member in range(members + 1):
        for sensor in range(sensors):
            columns[member, sensor] = table[sensor, member]
            trace += table[sensor, member] ** 2 if member < members else 0.0
    _factor(columns, members, sensors, jitter * (1 + trace), root)
    for i in range(members):
        innovation = 0.0
        for sensor in range(sensors):
            innovation += columns[i, sensor] * columns[members, sensor]
        for j in range(members):
            innovation -= root[i, j] * table[j, members] if j < i else 0.0
            table[i, j] = root[j, i] if j >= i else 0.0
        table[i, members] = innovation / root[i, i]


@_piece
def _whiten(table: ndarray, jitter: float, columns: ndarray, root: ndarray, whitened: ndarray) -> float:
    """Solve one region's table into `root` and `whitened`, and return its evidence."""
    members = table.shape[1] - 1
    count = min(len(table), members)
    if len(table) > members:
        _compress(table, jitter, columns, root)
    _factor(table, count, members, 1.0, root)
    for i in range(count):
        for n in range(members + 1):
            whitened[i, n] = table[i, n]
    _solve(root, 0.0, whitened, count)
    evidence = 0.0
    for i in range(count):
        evidence += (table[i, members] ** 2 - whitened[i, members] ** 2) / 2 - math.log(root[i, i])
    return evidence


def _solve_regions(
    table: ndarray, sensors: ndarray, taper: ndarray, own: ndarray, jitter: float
) -> tuple[ndarray, ndarray, ndarray, ndarray]:
    """Return the parts of an `Update`, with its mixing transposed. `Blocks.update` has the same steps in torch.

    If `own` has no columns, the evidence is that of all the sensors of a region.
    """
    regions, seen = sensors.shape
    members = table.shape[1] - 1
    count = min(seen, members)
    mixing, weights = np.empty((regions, count, members)), np.empty((regions, count, members))
    evidence, surprise = np.empty(regions), np.zeros(regions)
    near, whitened = np.empty((seen, members + 1)), np.empty((count, members + 1))
    columns, root, pull = np.empty((members + 1, seen)), np.empty((count, count)), np.empty(members)
    for region in range(regions):
        for place in range(seen):
            row, weight, variance = table[sensors[region, place]], taper[region, place], 0.0
            for n in range(members):
                variance += row[n] ** 2
            weight = math.sqrt(weight / (1 + (1 - weight) * variance))
            for n in range(members + 1):
                near[place, n] = weight * row[n]
        evidence[region] = _whiten(near, jitter, columns, root, whitened)
        _solve(root, 1.0, near, count)
        pull[:] = 0.0
        for i in range(count):
            innovation = whitened[i, members]
            for n in range(members):
                weights[region, i, n] = whitened[i, n]
                mixing[region, i, n] = innovation / math.sqrt(members - 1) - near[i, n]
                pull[n] += whitened[i, n] * innovation
                surprise[region] -= whitened[i, n] ** 2
        for n in range(members):
            surprise[region] += pull[n] ** 2
        if own.shape[1]:
            for place in range(own.shape[1]):
                for n in range(members + 1):
                    near[place, n] = table[sensors[region, place], n] if own[region, place] else 0.0
            evidence[region] = _whiten(near[: own.shape[1]], jitter, columns, root, whitened)
    return mixing, weights, evidence, surprise


def _update_blocks(mixing: ndarray, weights: ndarray, states: ndarray, values: ndarray) -> ndarray:
    """Return fields ``(members, time, r)`` after an update of the blocks. Their `states` are −1 beyond an end."""
    members, count = len(values), mixing.shape[1]
    updated, anomalies, changes = values.copy(), np.empty(members), np.empty(members)
    for block in range(len(states)):
        for time in range(values.shape[1]):
            for state in states[block]:
                if state < 0:
                    continue
                mean = 0.0
                for n in range(members):
                    mean += values[n, time, state] / members
                for n in range(members):
                    anomalies[n], changes[n] = values[n, time, state] - mean, 0.0
                for i in range(count):
                    projection = 0.0
                    for n in range(members):
                        projection += weights[block, i, n] * anomalies[n]
                    for n in range(members):
                        changes[n] += mixing[block, i, n] * projection
                for n in range(members):
                    updated[n, time, state] = values[n, time, state] + changes[n]
    return updated


solve_regions = cached(_solve_regions, **_OPTIONS)
update_blocks = cached(_update_blocks, **_OPTIONS)

"""Telling a model's noise from its sensors', by the likelihood of the observations."""

import math
from itertools import product

import numpy as np
import torch
from torch import Tensor

from torch_spopinf.assimilation.filter import Filter
from torch_spopinf.assimilation.noise import floored
from torch_spopinf.assimilation.observations import Observations

STRIDES = (0.3, 0.15)  # in the logs of the model's noise and of the sensors', at which the likelihood is probed
PROBES = ((0, 0), (1, 0), (-1, 0), (0, 1), (0, -1), (1, -1))  # in strides. The first three leave the sensors alone.
REACH = 3.0  # strides, as far as the parabola through the probes is trusted


@torch.no_grad()
def most_likely_variance(ensemble: Filter, observed: Observations, variance: Tensor, with_sensors: bool) -> Tensor:
    """Scale the model's noise in place, and `with_sensors` theirs too, by one Newton step. Return their variance.

    Expectation-maximisation alone would take hundreds of rounds to bring down a level that is small beside the other.
    """
    applied = 0.0

    def scaled(point: np.ndarray) -> Tensor:
        nonlocal applied
        own, theirs = point * STRIDES
        ensemble.model.scale_noise(math.exp(own - applied))
        applied = own
        return floored(variance * math.exp(2 * theirs), observed) if with_sensors else variance

    def likelihood(point: np.ndarray) -> float:
        return float(ensemble.run(observed, scaled(point), inflation=1.0).log_likelihood.nan_to_num(-math.inf))

    points = np.array(PROBES if with_sensors else PROBES[:3], dtype=float)
    values, axis = [likelihood(point) for point in points], np.linspace(-REACH, REACH, 61)
    grid = np.array(list(product(axis, axis if with_sensors else [0])))
    peak = grid[(_powers(grid) @ np.linalg.pinv(_powers(points)) @ values).argmax()]
    return scaled(peak if likelihood(peak) > max(values) else points[np.argmax(values)])


def _powers(points: np.ndarray) -> np.ndarray:
    x, y = points.T
    return np.stack([np.ones_like(x), x, y, x * x, x * y, y * y], axis=1)

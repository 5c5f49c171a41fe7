"""Telling a model's noise from its sensors', by the likelihood of the observations."""

import math

import numpy as np
import torch
from torch import Tensor

from torch_spopinf.assimilation.filter import Filter
from torch_spopinf.assimilation.noise import floored
from torch_spopinf.assimilation.observations import Observations

STRIDE = 0.4  # in the log of each level, by which the search begins
TRIALS = 5  # passes of the filter, for each level that is sought
WIDEST = 1.5  # the most that one search may change a log


@torch.no_grad()
def most_likely_variance(ensemble: Filter, observed: Observations, variance: Tensor, with_sensors: bool) -> Tensor:
    """Scale the model's noise in place, and `with_sensors` theirs too. Return the sensors' variance.

    Expectation-maximisation alone would take hundreds of rounds to bring down a level that is small beside the other.
    """
    from scipy.optimize import minimize

    applied = 0.0

    def scaled(logs: np.ndarray) -> Tensor:
        nonlocal applied
        ensemble.model.scale_noise(math.exp(logs[0] - applied))
        applied = logs[0]
        return floored(variance * math.exp(2 * logs[-1]), observed) if with_sensors else variance

    def loss(logs: np.ndarray) -> float:
        return -float(ensemble.run(observed, scaled(logs), inflation=1.0).log_likelihood.nan_to_num(-math.inf))

    count = 1 + with_sensors
    simplex = np.vstack([np.zeros(count), -np.diag([STRIDE, STRIDE / 4][:count])])
    options = {"initial_simplex": simplex, "maxfev": TRIALS * count}
    found = minimize(loss, simplex[0], method="Nelder-Mead", bounds=[(-WIDEST, WIDEST)] * count, options=options)
    return scaled(found.x)

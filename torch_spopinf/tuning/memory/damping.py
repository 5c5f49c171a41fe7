"""Giving a linear memory a record's mean and total variance, in closed form.

Feedback would do it too, but a long memory amplifies the controller's nudges, and a lightly damped one takes longer to
settle than any run lasts.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from torch_spopinf.analysis.climate import Climate
from torch_spopinf.nn.memory import MemoryModel, linear_step
from torch_spopinf.structure.memory import Lags, at_rest, companion, damped

SLOWEST = -12.0  # the log10 of the least that the slowest mode may lose in a step
BISECTIONS = 30


def damp_to(model: MemoryModel, climate: Climate) -> None:
    """Multiply all the modes of a model with a `linear_step` by the one factor that gives the climate's variance."""
    step = linear_step(model)
    assert step is not None and model.dt is not None
    (propagator, offset), lags, weights = step, Lags(model.dim, model.lags), model.weights.double()
    modes, vectors = torch.linalg.eig(companion(lags, weights, propagator))
    variance = _variance(modes, vectors, model.noise_covariance.double() * model.dt, climate.metric)
    low, high, growth = SLOWEST, 0.0, float(modes.abs().max()) or 1.0
    for _ in range(BISECTIONS):
        middle = (low + high) / 2
        low, high = (middle, high) if variance((1 - 10**middle) / growth) > climate.variance else (low, middle)
    weights, mean = damped(lags, weights, propagator, (1 - 10**high) / growth), climate.states.mean(0)
    model.weights.copy_(at_rest(lags, weights, mean - model.center, mean - propagator @ mean - offset))


def _variance(modes: Tensor, vectors: Tensor, noise: Tensor, metric: Tensor) -> Callable[[float], float]:
    """Return the stationary total variance as a function of the factor on the modes: Lyapunov's equation, in them."""
    seen, kicked = metric.T.to(vectors) @ vectors[: len(noise)], vectors.inverse()[:, : len(noise)]
    shares = (seen.T @ seen.conj()) * (kicked @ noise.to(vectors) @ kicked.mH)
    products = modes[:, None] * modes.conj()
    return lambda factor: float((shares / (1 - factor**2 * products)).sum().real)

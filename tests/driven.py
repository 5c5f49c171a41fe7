"""A system with inputs and a season, written out in NumPy like `tests.reference`, sharing no code with the package."""

from functools import cache

import numpy as np

import torch_spopinf as sp
from tests import reference as ref

DIM, INPUTS, PERIOD, DT = 3, 2, 1.7, 0.02
SIGNALS = {"inputs": INPUTS, "bilinear": True, "period": PERIOD, "harmonics": 2}


def waves(t):
    angle = 2 * np.pi * np.asarray(t) / PERIOD
    return np.stack([np.cos(angle), np.sin(angle), np.cos(2 * angle), np.sin(2 * angle)], -1)


def library(states, u, t):
    """The features of `ref.library`, then the six signals, then each signal times the states."""
    signals = np.concatenate([u, np.broadcast_to(waves(t), (*u.shape[:-1], 4))], -1)
    products = (signals[..., :, None] * states[..., None, :]).reshape(*states.shape[:-1], -1)
    return np.concatenate([ref.library(states), signals, products], -1)


def flat(model):
    """The coefficients of `library`, from anything with a layer's operators."""
    forcings = [ref.array(part) for part in (model.input_operator, model.seasonal_forcing)]
    return np.column_stack(
        [ref.flat(model), *forcings, *ref.array(model.bilinear_operator), *ref.array(model.seasonal_linear)]
    )


@cache
def operators():
    rng = np.random.default_rng(1)
    return {
        "input_operator": rng.normal(size=(DIM, INPUTS)),
        "bilinear_operator": 0.15 * rng.normal(size=(INPUTS, DIM, DIM)),
        "seasonal_forcing": rng.normal(size=(DIM, 4)),
        "seasonal_linear": 0.1 * rng.normal(size=(4, DIM, DIM)),
        "seasonal_noise": 0.2 * rng.normal(size=(DIM, 4)),
    }


def true_layer(**keywords):
    return ref.true_layer(DIM, period=PERIOD, **operators() | keywords)


def inputs(rows, *batch, seed=0):
    return 0.5 + np.random.default_rng(seed).uniform(-1, 1, size=(rows, *batch, INPUTS))


def integrate(start, u, t0, dt, substeps, increments):
    """RK4 and then the noise, with each input held over its step and the season taken in mid-substep."""
    theta, (_, sigma), h = flat(true_layer()), ref.truth(DIM), dt / substeps
    a, path = np.asarray(start, float), [start]
    for n, increment in enumerate(increments):
        held, t = np.broadcast_to(u[n // substeps], (*a.shape[:-1], INPUTS)), t0 + (n + 0.5) * h
        slopes = [library(a, held, t) @ theta.T]
        for reach in (h / 2, h / 2, h):
            slopes.append(library(a + reach * slopes[-1], held, t) @ theta.T)
        a = a + h * (slopes[0] + 2 * slopes[1] + 2 * slopes[2] + slopes[3]) / 6
        a = a + sigma * np.exp(waves(t) @ operators()["seasonal_noise"].T) * increment
        path += [a] * ((n + 1) % substeps == 0)
    return np.stack(path)


def record(steps=1500, *batch, dt=DT, t0=0.0, substeps=1, **keywords):
    """States and inputs from the package's own stepper, which is tested against `integrate`."""
    u = inputs(steps + 1, *batch)
    return true_layer(**keywords).simulate(np.zeros((*batch, DIM)), steps, dt, substeps, seed=0, u=u, t0=t0).numpy(), u


def layer(**keywords):
    return sp.SPOpInfLayer(DIM, **SIGNALS | keywords)

"""What the tests compare against: the method written out densely in NumPy, sharing no code with the package."""

from collections import Counter
from functools import cache
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np
import pytest
import scipy.linalg
import torch
from torch.overrides import TorchFunctionMode

import torch_spopinf as sp

QUIET = pytest.mark.filterwarnings("ignore::torch_spopinf.errors.SPOpInfWarning")
STRICT = pytest.mark.filterwarnings("error::torch_spopinf.errors.SPOpInfWarning")
DT = 0.02


def products(dim):
    return list(combinations_with_replacement(range(dim), 2))


def width(dim):
    return len(products(dim)) + dim + 1


def library(states):
    """The features ``(..., p)``: products, states, one."""
    quadratic = [states[..., j] * states[..., k] for j, k in products(states.shape[-1])]
    return np.concatenate([np.stack(quadratic, -1), states, np.ones_like(states[..., :1])], -1)


def library_slopes(state):
    """The features' derivative ``(r, p)``. Central differences are exact for quadratics."""
    return (library(state + np.eye(len(state))) - library(state - np.eye(len(state)))) / 2


def flat(model):
    """The coefficients ``(r, p)`` of anything with the three operators."""
    quadratic, linear, constant = (array(part) for part in (model.quadratic, model.linear, model.constant))
    return np.column_stack([*(quadratic[:, j, k] for j, k in products(len(linear))), linear, constant])


def operators(theta):
    """The inverse of `flat`."""
    dim = len(theta)
    quadratic = np.zeros((dim, dim, dim), theta.dtype)
    for n, (j, k) in enumerate(products(dim)):
        quadratic[:, j, k] = theta[:, n]
    return quadratic, theta[:, -dim - 1 : -1], theta[:, -1]


def array(tensor):
    return tensor.detach().cpu().numpy() if isinstance(tensor, torch.Tensor) else np.asarray(tensor)


def distance(found, expected):
    """The norm of the difference, relative to that of `expected`."""
    return np.linalg.norm(array(found) - array(expected)) / np.linalg.norm(array(expected))


def energy_rows(dim, weight=None, exclude=()):
    """The matrix ``(m, r, p)`` that maps coefficients to those of the cubic polynomial ``a . W Q(a)``."""
    weight = np.eye(dim) if weight is None else np.asarray(weight)
    rows = {monomial: np.zeros((dim, width(dim))) for monomial in combinations_with_replacement(range(dim), 3)}
    for i in range(dim):
        for n, pair in enumerate(products(dim)):
            rows[tuple(sorted((i, *pair)))][:, n] += weight[i]
    return np.stack([row for monomial, row in rows.items() if monomial not in exclude])


def violation(rows, theta):
    """The largest violation of a unit row, relative to the norm of the coefficients."""
    rows = rows.reshape(len(rows), theta.size)
    return np.abs(rows @ theta.ravel() / np.linalg.norm(rows, axis=1)).max(initial=0) / np.linalg.norm(theta)


KINDS = ("energy", "excluded", "diagonal weight", "full weight", "linear", "none")


def constraint(kind, dim):
    """A constraint as the package takes it, and its rows ``(m, r, p)``."""
    rng = np.random.default_rng(7)
    if kind == "none":
        return None, np.zeros((0, dim, width(dim)))
    if kind == "linear":
        rows = rng.normal(size=(4, dim, width(dim)))
        rows = np.concatenate([rows, rows[:1] - 2 * rows[1:2]])
        return sp.LinearConstraint(rows), rows
    mixing = np.eye(dim) + 0.2 * rng.normal(size=(dim, dim))
    weight = {"diagonal weight": np.diag(np.linspace(0.7, 3, dim)), "full weight": mixing @ mixing.T}.get(kind)
    exclude = [(0, 1, 2), (1, 1, 1)] if kind == "excluded" else []
    return "energy" if kind == "energy" else sp.EnergyConstraint(weight, exclude), energy_rows(dim, weight, exclude)


def null_space(rows, support):
    """An orthonormal basis ``(r p, free)`` of the coefficients that the rows and the support allow."""
    return scipy.linalg.null_space(
        np.concatenate([rows.reshape(len(rows), support.size), np.eye(support.size)[~support.ravel()]])
    )


@cache
def truth(dim):
    """The coefficients and the noise of a dense, damped, energy-preserving system."""
    rng = np.random.default_rng(dim)
    basis = null_space(energy_rows(dim), np.ones((dim, width(dim)), bool))
    theta = (basis @ basis.T @ rng.normal(size=dim * width(dim))).reshape(dim, -1) / np.sqrt(dim)
    linear = theta[:, -dim - 1 : -1]
    linear[:] = linear - linear.T - np.diag(np.linspace(1, 2, dim))
    return theta, np.linspace(0.6, 1.4, dim)


def true_layer(dim, **keywords):
    theta, sigma = truth(dim)
    return sp.SPOpInfLayer.from_operators(*operators(theta), **({"sigma": sigma} | keywords))


def integrate(theta, noise, start, steps, increments, method="euler"):
    """Step ``da = theta l(a) dt + noise dW`` through `increments`; `steps` is one length or one an increment."""
    noise, path = np.diag(noise) if np.ndim(noise) == 1 else noise, [np.asarray(start, float)]

    def drift(states):
        return library(states) @ theta.T

    for h, increment in zip(np.broadcast_to(steps, len(increments)), increments, strict=True):
        a = path[-1]
        slope = drift(a)
        if method == "rk4":
            k2 = drift(a + h / 2 * slope)
            k3 = drift(a + h / 2 * k2)
            slope = (slope + 2 * k2 + 2 * k3 + drift(a + h * k3)) / 6
        path.append(a + h * slope + increment @ noise.T)
    return np.stack(path)


def record(dim=3, steps=1500, members=None, seed=0):
    """Euler-Maruyama steps of `DT` of `truth`: ``(steps + 1, r)``, or ``(steps + 1, members, r)``."""
    return _record(dim, steps, members, seed).copy()


@cache
def _record(dim, steps, members, seed):
    rng, shape = np.random.default_rng(seed), (dim,) if members is None else (members, dim)
    return integrate(*truth(dim), 0.6 * rng.normal(size=shape), DT, np.sqrt(DT) * rng.normal(size=(steps, *shape)))


def ornstein_uhlenbeck(linear, covariance, dt, steps, members, seed=0):
    """Exact stationary samples ``(steps + 1, members, r)`` of ``da = linear a dt + dW``, ``dW`` of that covariance."""
    rng, hop = np.random.default_rng(seed), scipy.linalg.expm(np.asarray(linear) * dt)
    climate = scipy.linalg.solve_continuous_lyapunov(linear, -np.asarray(covariance))
    draws = rng.normal(size=(steps + 1, members, len(hop)))
    path = [draws[0] @ np.linalg.cholesky(climate).T]
    for kick in draws[1:] @ np.linalg.cholesky(climate - hop @ climate @ hop.T).T:
        path.append(path[-1] @ hop.T + kick)
    return np.stack(path)


class DenseFit(NamedTuple):
    theta: np.ndarray  # (r, p)
    covariance: np.ndarray  # (r, r): Sigma Sigma^T
    posterior: np.ndarray  # (r p, r p)
    log_likelihood: float


def dense_fit(start, end, dt, rows, *, ridge=0.0, midpoint=False, full=False, support=None, known=None, rounds=None):
    """The paper's Algorithm 1, each step one solve of the whole KKT system."""
    count, dim = start.shape
    dt, size = np.broadcast_to(dt, count)[:, None], dim * width(dim)
    design, response, divergence = library(start), (end - start) / dt, np.zeros((dim, width(dim)))
    if known is not None:
        response = response - ((known(start) + known(end)) / 2 if midpoint else known(start))
    if midpoint:
        design = (design + library(end)) / 2
        divergence = dt.sum() / 2 * library_slopes((dt * (start + end)).sum(0) / (2 * dt.sum()))
    fixed = np.zeros((0, size)) if support is None else np.eye(size)[~support.ravel()]
    rows = np.concatenate([rows.reshape(len(rows), size), fixed])
    rows = scipy.linalg.orth(rows.T).T if len(rows) else rows
    penalty = np.diag(np.broadcast_to(ridge, divergence.shape).ravel())
    covariance, theta = dt.mean() * np.eye(dim), np.zeros_like(divergence)
    for _ in range(rounds or 300):
        precision = np.linalg.inv(covariance)
        normal = np.kron(precision, design.T @ (dt * design)) + penalty
        kkt = np.block([[normal, rows.T], [rows, np.zeros((len(rows), len(rows)))]])
        force = np.concatenate([(precision @ response.T @ (dt * design) - divergence).ravel(), np.zeros(len(rows))])
        before, theta = theta, np.linalg.solve(kkt, force)[:size].reshape(dim, -1)
        residuals = (response - design @ theta.T) * np.sqrt(dt)
        covariance = residuals.T @ residuals / count
        covariance = covariance if full else np.diag(np.diag(covariance))
        if distance(before, theta) < 1e-13:
            break
    cost = count * (np.linalg.slogdet(2 * np.pi * covariance)[1] + dim) + dim * np.log(dt).sum()
    return DenseFit(theta, covariance, np.linalg.inv(kkt)[:size, :size], -cost / 2 - (divergence * theta).sum())


def fitted(x, dt=DT, layer=None, **options):
    """Fit a new layer, built with the keywords in `layer`, and return it with the result."""
    states = x.start if isinstance(x, sp.Transitions) else x[0] if isinstance(x, list) else x
    model = sp.SPOpInfLayer(states.shape[-1] if states.ndim > 1 else 1, **(layer or {}))
    return model, model.fit(x, None if "t" in options or isinstance(x, sp.Transitions) else dt, **options)


def snapshot(layer):
    """Everything about a layer that a fit changes, in a form that compares with ``==``."""
    state = {key: value.tolist() for key, value in layer.state_dict().items()}
    return state, flat(layer).tolist(), layer.dt, layer.names, layer.notes, repr(layer.initial_state)


class Operations(TorchFunctionMode):
    """Counts the torch calls made under it by name, and notes the size of the largest tensor that holds memory."""

    # These hand a value, or a shape that depends on values, to the host.
    SYNCHRONISING = (
        *("item", "tolist", "numpy", "cpu", "__array__", "__bool__", "__float__", "__int__", "__index__", "__format__"),
        *("equal", "allclose", "nonzero", "bincount", "unique", "masked_select", "mask", "inverse"),
        *("linalg_cholesky", "linalg_eigh", "linalg_solve", "linalg_inv"),
    )

    def __init__(self):
        self.calls, self.largest = Counter(), 0

    def __torch_function__(self, function, types, arguments=(), keywords=None):
        name, result = getattr(function, "__name__", ""), function(*arguments, **(keywords or {}))
        if name in ("__getitem__", "__setitem__"):
            indices = arguments[1] if isinstance(arguments[1], tuple) else arguments[1:2]
            name = "mask" if any(getattr(index, "dtype", None) == torch.bool for index in indices) else name
        self.calls[name] += 1
        if isinstance(result, torch.Tensor) and not result.is_meta and result._base is None:
            aliased = name in ("detach", "double", "to") and result.data_ptr() == arguments[0].data_ptr()
            self.largest = max(self.largest, 0 if aliased else result.numel())
        return result

    @property
    def synchronisations(self):
        return sum(self.calls[name] for name in self.SYNCHRONISING)

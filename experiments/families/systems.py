"""Families of short, noise-free simulations, each with unseen runs to test on."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from scipy.integrate import solve_ivp
from torch import Tensor

import torch_spopinf as sp


@dataclass
class Family:
    """Runs to fit and runs to test on. With a `basis`, the runs are its coefficients and `fields` the test's truth."""

    runs: list[Tensor]
    tests: list[Tensor]
    dt: float
    parameters: list[float] | None = None
    test_parameters: list[float] | None = None
    basis: Any = None
    fields: list[Tensor] = field(default_factory=list)

    @property
    def data(self) -> dict[str, Any]:
        """The keywords that give the runs to a fit."""
        return {"x": self.runs, "dt": self.dt, "u": self.parameters}

    @property
    def form(self) -> dict[str, Any]:
        """The keywords of a layer for these runs."""
        return {"inputs": 1, "bilinear": True} if self.parameters else {}

    @property
    def dim(self) -> int:
        return self.runs[0].shape[-1]

    def error(self, predict: Any) -> float:
        """Return the median relative error of ``predict(start, steps, parameter)`` over the test runs."""
        errors = []
        for number, run in enumerate(self.tests):
            parameter = self.test_parameters[number] if self.test_parameters else None
            path = torch.as_tensor(predict(run[0], len(run) - 1, parameter))
            found, truth = (self.basis.decode(path), self.fields[number]) if self.basis else (path, run)
            errors.append(((found - truth).norm() / truth.norm()).nan_to_num(torch.inf))
        return float(torch.stack(errors).median())

    def error_of(self, model: Any) -> float:
        """Return that error for the mean of a model's ensemble, from the first row alone."""

        def predict(start: Tensor, steps: int, parameter: float | None) -> Tensor:
            if model.history_length > 1:
                return model.simulate(start.expand(32, -1), steps, u=parameter, seed=0).mean(1)
            return model.forecast(start[None], steps, 32, u=parameter, seed=0).mean(1)

        return self.error(predict)


def burgers(seed: int, count: int = 300, tests: int = 40) -> Family:
    """Burgers' equation from random smooth fields, at viscosities from 0.05 to 0.2, in eight POD modes."""
    random = np.random.default_rng(seed)
    viscosities = random.uniform(0.05, 0.2, count + tests).tolist()
    fields = []
    for viscosity in viscosities:
        flow = sp.systems.StochasticBurgers(32, viscosity=viscosity, growth=0.0, sigma=(0.0,))
        start = random.normal(size=3) * [1.0, 0.5, 0.25]
        steps = int(random.integers(19, 40))
        fields.append(flow.field(flow.solve(0.02 * steps, 0.02, substeps=200, initial=start).coefficients))
    basis = sp.POD.fit(fields[:count], 8, center=False, trajectories=True)
    runs = [basis.encode(each) for each in fields]
    return Family(runs[:count], runs[count:], 0.02, viscosities[:count], viscosities[count:], basis, fields[count:])


def quadratic_runs(seed: int, count: int, rows: int, damping: float, dim: int = 5, dt: float = 0.05) -> list[Tensor]:
    """Return runs of a random energy-preserving system, which decay at about the rate `damping`, or grow below zero."""
    random = np.random.default_rng(seed)
    turning = random.normal(size=(dim, dim))
    linear = (turning - turning.T) / 2 - damping * np.diag(random.uniform(0.5, 1.5, dim))
    coupling = random.normal(size=(dim, dim, dim)) / dim
    coupling -= coupling.transpose(1, 0, 2)  # so that the quadratic term is orthogonal to the state

    def drift(_: float, state: np.ndarray) -> np.ndarray:
        return linear @ state + coupling @ state @ state

    times = dt * np.arange(rows)
    solutions = [
        solve_ivp(drift, (0, times[-1]), start, "DOP853", times, rtol=1e-10, atol=1e-12)
        for start in random.normal(size=(count, dim))
    ]
    return [torch.from_numpy(solution.y.T.copy()) for solution in solutions]


def decaying(seed: int, count: int = 60, tests: int = 40) -> Family:
    """Five states that lose most of their energy within 30 rows."""
    runs = quadratic_runs(seed, count + tests, 30, damping=1.0)
    return Family(runs[:count], runs[count:], 0.05)


def multiplicative(slope: float, seed: int, rows: int, members: int, dt: float) -> Tensor:
    """Return paths ``(rows, members, 1)`` of ``da = -a dt + sqrt((slope a + 0.4)^2 + 0.4) dW``, after a spin-up."""
    random, substeps, spin_up = np.random.default_rng(seed), 5, 200
    step, state, path = dt / substeps, np.zeros(members), []
    for _ in range(spin_up + rows):
        for draws in random.normal(size=(substeps, members)):
            state = np.exp(-step) * state + np.sqrt(((slope * state + 0.4) ** 2 + 0.4) * step) * draws
        path.append(state)
    return torch.from_numpy(np.array(path[spin_up:]))[..., None]


def heat(seed: int = 0) -> Family:
    """A rod that is held at 1 at both ends, after opinf's parametric tutorial, in six POD modes.

    There are ten diffusivities from 0.1 to 10, and the tests lie at random between them.
    """
    points, dt = np.linspace(0, 1, 258)[1:-1], 0.0025
    start = np.exp(100 * (points - 1)) + np.exp(-100 * points) - np.exp(-100)
    numbers = np.arange(1, 1 + len(points))
    sines = np.sin(np.pi * numbers[:, None] * points) * np.sqrt(2 * points[0])
    rates = (2 * np.sin(np.pi * numbers * points[0] / 2) / points[0]) ** 2

    def solved(diffusivity: float) -> Tensor:
        decays = np.exp(-diffusivity * dt * np.arange(401)[:, None] * rates)
        return torch.from_numpy(1 + (decays * (sines @ (start - 1))) @ sines)

    fitted, tested = np.logspace(-1, 1, 10).tolist(), (10 ** np.random.default_rng(seed).uniform(-1, 1, 9)).tolist()
    fields, unseen = list(map(solved, fitted)), list(map(solved, tested))
    basis = sp.POD.fit(fields, 6, center=False, trajectories=True)
    return Family(list(map(basis.encode, fields)), list(map(basis.encode, unseen)), dt, fitted, tested, basis, unseen)

"""From equations written term by term to a `System`."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from torch_spopinf._limits import require_memory
from torch_spopinf._tensors import as_finite
from torch_spopinf.errors import SPOpInfError
from torch_spopinf.nn.models.layer import SPOpInfLayer
from torch_spopinf.structure.constraints import EnergyConstraint
from torch_spopinf.systems.system import System

Term = tuple[int, tuple[int, ...], float]  # the equation, the states multiplied (none, one or two), the coefficient


def build_system(
    name: str,
    terms: Iterable[Term],
    sigma: Any,
    initial_state: Sequence[float],
    *,
    duration: float,
    transient: float,
    initial_spread: float = 0.0,
    names: Sequence[str] | None = None,
    exclude: Sequence[tuple[int, int, int]] = (),
) -> System:
    """Return the system whose drift sums `terms`, and whose energy cancels in all but the monomials `exclude`."""
    dim = len(initial_state)
    require_memory(32.0 * dim**3, f"A system of {dim} states", "Choose fewer states.")
    constant, linear, quadratic = operators = [np.zeros((dim,) * order) for order in (1, 2, 3)]
    for equation, factors, coefficient in terms:
        operators[len(factors)][equation, *sorted(factors)] += coefficient
    sigma = as_finite(sigma, "sigma", "cpu")
    if sigma.shape not in ((), (dim,)):
        raise SPOpInfError(f"sigma has shape {tuple(sigma.shape)}. Give one amplitude, or {dim}.")
    constraint = EnergyConstraint(exclude=exclude)
    model = SPOpInfLayer.from_operators(quadratic, linear, constant, sigma.expand(dim), constraint=constraint)
    model.names = [f"x{i + 1}" for i in range(dim)] if names is None else list(names)
    start = as_finite(initial_state, "The initial state", "cpu")
    system = System(name, model, constraint, start, initial_spread, duration, transient)
    model.dt, model.initial_state = system.dt, start.clone()
    return system

"""Checking what users hand to a stencil, and its noise as the matrix that torchsde asks for."""

import math
import operator
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from torch_spopinf._limits import require_memory
from torch_spopinf.errors import ConstraintError, SPOpInfError, option
from torch_spopinf.structure.constraints import EnergyConstraint
from torch_spopinf.structure.lattice import Lattice, Neighbourhood, Offset
from torch_spopinf.structure.monomials import Operators

DENSE_STATES = 512  # up to here a noise matrix is small enough to store whole
MOST_DENSE_STATES = 1 << 14  # and here it takes 2 GB, of which an adjoint holds about ten for each member


def checked_constraint(constraint: Any, lattice: Lattice) -> EnergyConstraint | None:
    """Return a constraint that is the same at every site."""
    constraint = EnergyConstraint() if isinstance(constraint, str) and constraint == "energy" else constraint
    if constraint is None:
        return None
    if isinstance(constraint, EnergyConstraint) and not constraint.exclude:
        weight = constraint.weight
        if weight is None or len(weight) == weight.count_nonzero() == lattice.channels:
            return constraint
    raise ConstraintError(
        f"A stencil's constraint is the same at every site, so it cannot name states. Give "
        f"{option('constraint', 'energy')} or {option('constraint', None)}, or in Python, one weight a channel."
    )


def refuse_dense_keywords(keywords: Mapping[str, Any]) -> None:
    """Say why a stencil lacks those that the dense layer has."""
    for name in keywords:
        if name not in ("features", "feature_names", "inputs", "bilinear", "period", "harmonics"):
            raise TypeError(f"StencilLayer got an unexpected keyword argument {name!r}")
        raise SPOpInfError(f"A stencil is quadratic and has no inputs or season. Leave out {name}.")


def require_closed(lattice: Lattice, conserve_mass: bool) -> None:
    if conserve_mass and not all(lattice.periodic):
        raise SPOpInfError(
            f"{option('conserve_mass')} needs periodic axes: with zeros beyond an end, a stencil's flux leaves through "
            "it. Leave one of the two out."
        )


def checked_stencil(terms: Any, lattice: Lattice, reach: int) -> tuple[Neighbourhood, Operators]:
    """Return the least neighbourhood of at least a `reach` that holds a user's terms, and their operators on it."""
    equations = [terms] if isinstance(terms, Mapping) else terms
    try:
        entries = [
            (row, [_member(factor, lattice) for factor in factors], float(value))
            for row, equation in zip(range(lattice.channels), equations, strict=True)
            for factors, value in equation.items()
        ]
        if any(len(factors) > 2 or not math.isfinite(value) for _, factors, value in entries):
            raise ValueError
    except (TypeError, ValueError, AttributeError):
        offset = "(dy, dx)" if len(lattice.shape) > 1 else "an offset"
        factor = f"(channel, {offset})" if lattice.channels > 1 else offset
        raise SPOpInfError(
            f"terms must be a dictionary for each of the {lattice.channels} channels, from tuples of up to two "
            f"factors to numbers. On this lattice a factor is {factor}."
        ) from None
    shifts = (abs(shift) for _, factors, _ in entries for _, offset in factors for shift in offset)
    around = Neighbourhood(lattice, max([reach, *shifts]))
    values = lattice.channels * (2 * around.reach + 1) ** len(lattice.shape)
    require_memory(8.0 * lattice.channels * values**2, f"A stencil of reach {around.reach:,}", "Use smaller offsets.")
    parts = [
        torch.zeros(lattice.channels, *[around.size] * order, dtype=torch.float64, device="cpu") for order in range(3)
    ]
    for row, factors, value in entries:
        parts[len(factors)][row, *sorted(map(around.members.index, factors))] += value
    return around, Operators(*reversed(parts))


def noise_matrix(around: Neighbourhood, kernel: Tensor, batch: int, dense: bool) -> Tensor:
    """Return a kernel's matrix ``(batch, r, r)``. It is sparse on a large lattice, unless a `dense` one is wanted."""
    dim = around.lattice.dim
    sites = around.lattice.sites
    numbers = torch.arange(1, 1 + dim, device=kernel.device)  # so that 0 is beyond an end
    rows, columns = torch.broadcast_tensors(numbers.view(-1, 1, sites), around.gather(numbers[None]))
    kept = columns > 0
    places = torch.stack([rows[kept], columns[kept]]) - 1
    values = kernel[..., None].expand_as(rows)[kept]
    if dim <= (MOST_DENSE_STATES if dense else DENSE_STATES):
        return kernel.new_zeros(dim, dim).index_put(tuple(places), values, accumulate=True).expand(batch, -1, -1)
    members = torch.arange(batch, device=kernel.device).repeat_interleave(len(values))
    places = torch.cat([members[None], places.repeat(1, batch)])
    return torch.sparse_coo_tensor(places, values.repeat(batch), (batch, dim, dim), check_invariants=False)


def _member(factor: Any, lattice: Lattice) -> tuple[int, Offset]:
    channel, offset = factor if lattice.channels > 1 else (0, factor)
    offset = tuple(map(operator.index, offset if isinstance(offset, Sequence) else [offset]))
    if len(offset) != len(lattice.shape) or channel not in range(lattice.channels):
        raise ValueError
    return channel, offset

"""The terms of a drift that is the same at every site of a lattice, and the constraints on them.

A site's equations are a quadratic drift in the ``m`` values of its `Neighbourhood`, so their coefficients are
``(channels, p)``. Summed over the sites, monomials that differ only by a shift are the same. Each constraint is
thus one zero sum for each such class: of the cubic monomials for the energy, and of a channel's terms for its mass.
"""

from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from functools import lru_cache
from itertools import combinations_with_replacement
from typing import Any

import torch
from torch import Tensor

from torch_spopinf._limits import require_memory
from torch_spopinf.errors import option
from torch_spopinf.structure.lattice import Neighbourhood, Offset, from_channels
from torch_spopinf.structure.library import Products
from torch_spopinf.structure.monomials import Operators
from torch_spopinf.structure.rows import DenseRows
from torch_spopinf.structure.terms import Terms

Member = tuple[int, Offset]


class Stencil(Terms):
    """The terms in a neighbourhood's values, and whether the energy and the masses are conserved.

    Attributes:
        pairs: The places in the neighbourhood of each product's factors. Under the energy constraint, those that are
            out of each other's reach are left out: nothing could cancel their energy.
    """

    def __init__(self, neighbourhood: Neighbourhood, energy: bool, mass: bool) -> None:
        self.neighbourhood, self.energy, self.mass = neighbourhood, energy, mass
        self.lattice, reach = neighbourhood.lattice, neighbourhood.reach
        work = f"A stencil of reach {reach} on {self.lattice.channels} channels"
        require_memory((self.lattice.channels * neighbourhood.size**2) ** 2, work, f"Lower the {option('reach')}.")
        offsets = [offset for _, offset in neighbourhood.members]
        self.pairs = [
            (j, k)
            for j, k in combinations_with_replacement(range(neighbourhood.size), 2)
            if not energy or max(map(abs, difference(offsets[k], offsets[j]))) <= reach
        ]
        super().__init__(neighbourhood.size, products=Products(self.pairs, neighbourhood.size))

    def __reduce__(self) -> tuple[Any, ...]:
        return stencil, (self.neighbourhood, self.energy, self.mass)

    def pack(self, operators: Operators, driven: Any = None, further: Any = None) -> Tensor:
        quadratic, linear, constant = operators
        j, k = zip(*self.pairs, strict=True)
        return self.join(quadratic=quadratic[:, j, k], linear=linear, constant=constant[:, None])

    def unpack(self, coefficients: Tensor) -> Operators:
        """Return the operators ``(channels, m, m)``, ``(channels, m)`` and ``(channels,)``."""
        places = torch.tensor([j * self.dim + k for j, k in self.pairs], device=coefficients.device)
        quadratic = coefficients.new_zeros(len(coefficients), self.dim**2)
        quadratic = quadratic.index_copy(1, places, coefficients[:, self.quadratic]).view(-1, self.dim, self.dim)
        return Operators(quadratic, coefficients[:, self.linear], coefficients[:, -1])

    def drift(self, coefficients: Tensor) -> Callable[[Tensor], Tensor]:
        """Return the drift as a map on flat states ``(..., r)``, written as ``(B v + C) v + D`` at each site."""
        quadratic, linear, constant = self.unpack(coefficients)
        slopes, offsets, constant = quadratic.flatten(0, 1), linear.reshape(-1, 1), constant[:, None]

        def drift(states: Tensor) -> Tensor:
            seen = self.neighbourhood.gather(states.reshape(-1, self.lattice.dim))
            rates = (torch.addmm(offsets, slopes, seen).view(len(constant), self.dim, -1) * seen).sum(1) + constant
            return from_channels(rates, states)

        return drift

    def rows(self, support: Tensor, weight: Tensor, scale: Tensor | None = None) -> DenseRows:
        """Return the constraints on a support, for an energy's diagonal `weight`, in the states ``a / scale``."""
        members, origin = self.neighbourhood.members, (0,) * len(self.lattice.shape)
        weights = (weight if scale is None else weight * (scale / scale.max()).square()).tolist()
        terms = [*([members[j], members[k]] for j, k in self.pairs), *([member] for member in members), []]
        classes: dict[Any, list[tuple[int, int, float]]] = defaultdict(list)
        for channel in range(self.lattice.channels):
            for column, factors in enumerate(terms):
                if self.energy and len(factors) == 2:
                    classes[_up_to_shift([(channel, origin), *factors])].append((channel, column, weights[channel]))
                if self.mass:
                    classes[channel, _up_to_shift(factors)].append((channel, column, 1.0))
        matrix = torch.zeros(len(classes), *support.shape, dtype=torch.float64, device="cpu")
        if entries := [(row, *entry) for row, each in enumerate(classes.values()) for entry in each]:
            *places, values = zip(*entries, strict=True)
            matrix[tuple(places)] = matrix.new_tensor(values)
        return DenseRows.build(support, matrix.to(support.device))


@lru_cache(maxsize=16)
def stencil(neighbourhood: Neighbourhood, energy: bool, mass: bool) -> Stencil:
    return Stencil(neighbourhood, energy, mass)


def noise_neighbourhood(terms: Stencil) -> Neighbourhood:
    """Return the sites whose increments drive one site. A flux takes the next ones, even at a reach of zero."""
    return Neighbourhood(terms.lattice, max(terms.neighbourhood.reach, 1))


def plain_noise(terms: Stencil, like: Tensor) -> Tensor:
    """Return the kernel ``(channels, m)`` of unit size for noise that is as local as the constraints allow.

    That is independent sites, or else a difference of fluxes. In two dimensions one increment a site cannot drive two
    independent fluxes, so they are the differences of the increments, which treats all directions alike.
    """
    offsets, axes = noise_neighbourhood(terms).offsets, len(terms.lattice.shape)
    taps: dict[Offset, float] = {(0,) * axes: 1.0}
    if terms.mass:
        taps |= {(-1,): -1.0} if axes == 1 else {offset: -0.25 for offset in offsets if sum(map(abs, offset)) == 1}
    kernel = like.new_tensor([[taps.get(offset, 0.0) for offset in offsets]])
    return torch.block_diag(*[kernel / kernel.norm()] * terms.lattice.channels)


def difference(offset: Offset, origin: Offset) -> Offset:
    return tuple(a - b for a, b in zip(offset, origin, strict=True))


def _up_to_shift(factors: Iterable[Member]) -> Sequence[Member]:
    ordered = sorted(factors)
    return tuple((channel, difference(offset, ordered[0][1])) for channel, offset in ordered)

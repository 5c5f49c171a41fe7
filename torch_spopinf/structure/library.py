"""A layer's *library*: the further terms that its user asks for, as `Monomials` or as a function of the state."""

import copy
import math
import operator
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from functools import lru_cache, reduce
from itertools import combinations_with_replacement
from typing import Any, Self

import torch
from torch import Tensor
from torch.nn.functional import one_hot

from torch_spopinf._limits import require_memory
from torch_spopinf.errors import SPOpInfError
from torch_spopinf.structure.kinds import Kind, differenced

LEAST_DEGREE = 3  # a layer has the lower ones already
HIGHEST_DEGREE = 16  # far beyond what any record identifies; it keeps a slip from filling the memory


class Monomials:
    """Products of three or more states, to pass as the ``features`` of a layer or of `autofit`.

    Args:
        terms: A degree, for all its monomials in the order 000, 001, ..., 011, ... Or a list of monomials, each given
            by its 0-based factors.

    Example:
        >>> import torch
        >>> import torch_spopinf as sp
        >>> sp.Monomials(3).factors(2)
        [(0, 0, 0), (0, 0, 1), (0, 1, 1), (1, 1, 1)]
        >>> sp.Monomials([(0, 0, 1)])(torch.tensor([2.0, 3.0])).tolist()  # a0² a1
        [12.0]
    """

    def __init__(self, terms: int | Iterable[Sequence[int]]) -> None:
        self.terms = _checked_terms(terms)

    def __repr__(self) -> str:
        return f"Monomials({self.terms if isinstance(self.terms, int) else list(self.terms)})"

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Monomials) and self.terms == other.terms

    def __hash__(self) -> int:
        return hash(self.terms)

    def __call__(self, states: Tensor) -> Tensor:
        """Return their values ``(..., k)`` at states ``(..., r)``."""
        return products(self, states.shape[-1]).features(states)

    def factors(self, dim: int) -> list[tuple[int, ...]]:
        """List the monomials.

        Args:
            dim: The number of states.

        Returns:
            The factors of each monomial, in the order of the columns of ``feature_operator``.
        """
        if isinstance(self.terms, int):
            count = math.comb(dim + self.terms - 1, self.terms)
            require_memory(count * (200 + 32 * dim), f"{self} of {dim} states", "List those that matter.")
            return list(combinations_with_replacement(range(dim), self.terms))
        for monomial in (monomial for monomial in self.terms if monomial[-1] >= dim):
            raise SPOpInfError(f"Monomials names {monomial}, but indices are 0-based and there are {dim} states.")
        return list(self.terms)


class Products(Kind):
    """Monomials on `dim` states.

    Attributes:
        factors: ``(size, degree)``. One of a lower degree is filled up with `dim`, which stands for a factor of 1.
    """

    def __init__(self, monomials: Sequence[tuple[int, ...]], dim: int) -> None:
        self.monomials, self.dim, self.size, degree = monomials, dim, len(monomials), max(map(len, monomials))
        with torch.inference_mode(False):  # autograd may have to keep it
            self.factors = torch.tensor([[*each, *[dim] * (degree - len(each))] for each in monomials], device="cpu")

    @property
    def exponents(self) -> Tensor:
        """``(size, r)``: the power of each state."""
        return one_hot(self.factors, self.dim + 1)[..., :-1].sum(1)

    def features(self, states: Tensor, signals: Tensor | None = None) -> Tensor:
        return reduce(torch.mul, self._columns(states))

    def derivatives(self, states: Tensor, signals: Tensor | None = None) -> Tensor:
        columns, places = self._columns(states), one_hot(self.factors, self.dim + 1)[..., :-1].to(states)
        others = [reduce(torch.mul, columns[:n] + columns[n + 1 :]) for n in range(len(columns))]
        return torch.einsum("...kd,kdr->...kr", torch.stack(others, dim=-1), places)

    def labels(self, states: Sequence[str], signals: Sequence[str]) -> list[str]:
        return [
            " ".join(states[j] + f"^{power}" * (power > 1) for j, power in Counter(monomial).items())
            for monomial in self.monomials
        ]

    def to(self, device: torch.device) -> Self:
        moved = copy.copy(self)
        moved.factors = self.factors.to(device)
        return moved

    def _columns(self, states: Tensor) -> list[Tensor]:
        values = torch.cat([states, torch.ones_like(states[..., :1])], dim=-1)
        return [values[..., places] for places in self.factors.to(states.device).unbind(1)]


class OwnFeatures(Kind):
    """The values of a user's function on rows of states, with their `names`."""

    def __init__(self, function: Callable[[Tensor], Tensor], names: Sequence[str]) -> None:
        self.function, self.names, self.size = function, names, len(names)

    def features(self, states: Tensor, signals: Tensor | None = None) -> Tensor:
        return self.function(states)

    def derivatives(self, states: Tensor, signals: Tensor | None = None) -> Tensor:
        rows = states.reshape(-1, states.shape[-1])
        return differenced(self.features, rows).view(*states.shape[:-1], self.size, -1)

    def labels(self, states: Sequence[str], signals: Sequence[str]) -> list[str]:
        return list(self.names)


@lru_cache(maxsize=16)
def products(monomials: Monomials, dim: int) -> Products:
    return Products(monomials.factors(dim), dim)


def _checked_terms(terms: Any) -> int | tuple[tuple[int, ...], ...]:
    try:
        if not isinstance(terms, Iterable):
            return _checked_degree(operator.index(terms))
        monomials = tuple(tuple(sorted(map(operator.index, monomial))) for monomial in terms)
    except TypeError:
        monomials = ()
    if not monomials or any(factor < 0 for monomial in monomials for factor in monomial):
        raise SPOpInfError(
            f"Monomials got {terms!r}. Give a degree such as 3, or a list of 0-based factors such as [(0, 0, 1)]."
        )
    for monomial, count in Counter(monomials).items():
        _checked_degree(len(monomial))
        if count > 1:
            raise SPOpInfError(f"Monomials lists {monomial} {count} times, in some order. List each once.")
    return monomials


def _checked_degree(degree: int) -> int:
    if not LEAST_DEGREE <= degree <= HIGHEST_DEGREE:
        raise SPOpInfError(
            f"Monomials takes degrees from {LEAST_DEGREE} to {HIGHEST_DEGREE}, not {degree}. A layer has the lower "
            "terms already; to free a quadratic one from the constraint, use EnergyConstraint(exclude=...)."
        )
    return degree

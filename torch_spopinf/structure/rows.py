"""The rows of a constraint ``G theta = 0`` as operators on float64 coefficients ``(..., r, p)``.

Both kinds also hold the *support*: the coefficients that may differ from zero.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, Self

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_spopinf.structure.monomials import cubic_positions, pairs


@dataclass(frozen=True)
class EnergyRows:
    """One row for each cubic monomial of ``a . W Q(a)``. No matrix is stored: each coefficient feeds one monomial."""

    support: Tensor  # (r, p), boolean
    monomials: Tensor  # (m, 3): the monomials that are constrained
    groups: Tensor  # (r, r(r+1)/2): the row that each coefficient feeds, or m for none
    sizes: Tensor  # (m,): the number of coefficients in each row
    free: Tensor  # (r, p): the support, less the coefficients that are alone in a row and hence exactly zero
    weight: Tensor  # W: its diagonal (r,), or the matrix (r, r)
    inverse_weight: Tensor
    members: Tensor = field(init=False)  # (3, m): the coefficients that feed each row, as `_members` numbers them

    def __post_init__(self) -> None:
        object.__setattr__(self, "members", _members(self.groups, len(self)))

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        if "members" not in state:  # a pickle of an earlier release
            self.__post_init__()

    @classmethod
    def build(cls, support: Tensor, monomials: Tensor, weight: Tensor) -> Self:
        """Return the rows for `monomials`, less those that no supported coefficient feeds."""
        j, k = pairs(len(support), support.device)
        groups = cubic_positions(monomials, len(support))[:, j, k].where(support[:, : len(j)], len(monomials))
        sizes = groups.flatten().bincount(minlength=len(monomials) + 1)[:-1]
        if not sizes.all():
            return cls.build(support, monomials[sizes > 0], weight)
        if weight.ndim == 2:
            return cls(support, monomials, groups, sizes, support, weight, weight.inverse())
        has_one_member = pad(sizes == 1, (0, 1))  # the extra entry is for the coefficients that feed no row
        other_terms = support.shape[1] - len(j)  # which come after the quadratic ones, and are never constrained
        alone = pad(has_one_member[groups], (0, other_terms))
        return cls(support, monomials, groups, sizes, support & ~alone, weight, 1 / weight)

    def __len__(self) -> int:
        return len(self.monomials)

    def apply(self, coefficients: Tensor) -> Tensor:
        """Return ``G theta``, shape ``(..., m)``."""
        return self.sum_groups(_mix(self.weight, coefficients[..., : self.groups.shape[1]]))

    def sum_groups(self, terms: Tensor) -> Tensor:
        """Return each row's sum of values ``(..., r, r(r+1)/2)``, one for each quadratic term, with no weight."""
        # `index_add` would sum in an order that changes from call to call on CUDA, and a seed would not repeat a path.
        members = pad(terms.flatten(-2), (0, 1)).index_select(-1, self.members.flatten())
        return members.unflatten(-1, self.members.shape).sum(-2)

    def fill_groups(self, values: Tensor) -> Tensor:
        """Give each quadratic term the value of its row, from values ``(..., m)``: the adjoint of `sum_groups`."""
        return pad(values, (0, 1)).index_select(-1, self.groups.flatten()).unflatten(-1, self.groups.shape)

    def adjoint(self, multipliers: Tensor) -> Tensor:
        """Return ``G^T lambda`` for multipliers ``(..., m)``, shape ``(..., r, p)``."""
        return self._spread(multipliers, self.weight)

    def project(self, coefficients: Tensor) -> Tensor:
        """Return coefficients that satisfy the rows, by subtracting each group's mean from ``W B``."""
        coefficients = coefficients.where(self.free, 0)
        return coefficients - self._spread(self.apply(coefficients) / self.sizes, self.inverse_weight)

    def magnitude(self, coefficients: Tensor) -> Tensor:
        """Return the norm that `apply` is measured against: that of ``W B``."""
        return _mix(self.weight, coefficients[:, : self.groups.shape[1]]).norm()

    def _spread(self, values: Tensor, weight: Tensor) -> Tensor:
        return pad(_mix(weight, self.fill_groups(values)), (0, self.support.shape[1] - self.groups.shape[1]))


@dataclass(frozen=True)
class DenseRows:
    """Any rows, held as an orthonormal basis of their span. With no rows, this is no constraint."""

    support: Tensor  # (r, p), boolean
    basis: Tensor  # (m, r p)

    @classmethod
    def build(cls, support: Tensor, matrix: Tensor) -> Self:
        """Return the span of `matrix` ``(m, r, p)`` on the support; rows that repeat others drop out."""
        matrix = matrix.where(support, 0).flatten(1)
        # Factoring unrelated rows apart keeps the rounding of large coefficients out of small ones.
        bases = [matrix[:0]]
        for rows, columns in _linked_blocks(matrix):
            vectors = _orthonormal_span(matrix[rows[:, None], columns])
            bases.append(matrix.new_zeros(len(vectors), matrix.shape[1]).index_copy_(1, columns, vectors))
        return cls(support, torch.cat(bases))

    def __len__(self) -> int:
        return len(self.basis)

    def apply(self, coefficients: Tensor) -> Tensor:
        """Return ``G theta``, shape ``(..., m)``."""
        return coefficients.flatten(-2) @ self.basis.T

    def adjoint(self, multipliers: Tensor) -> Tensor:
        """Return ``G^T lambda`` for multipliers ``(..., m)``, shape ``(..., r, p)``."""
        return (multipliers @ self.basis).unflatten(-1, self.support.shape)

    def project(self, coefficients: Tensor) -> Tensor:
        """Return the nearest coefficients that satisfy the rows."""
        coefficients = coefficients.where(self.support, 0)
        return coefficients - self.adjoint(self.apply(coefficients))

    def magnitude(self, coefficients: Tensor) -> Tensor:
        """Return the norm that `apply` is measured against: that of the coefficients that the rows touch."""
        return (coefficients.flatten() * self.basis.any(0)).norm()


Rows = EnergyRows | DenseRows


def generic_member(rows: Rows) -> Tensor:
    """Return coefficients ``(r, p)`` of order one that satisfy the rows and, having no pattern, nothing more."""
    support = rows.support
    values = 2 + torch.arange(support.numel(), dtype=torch.float64, device=support.device).square().sin()
    return rows.project(values.view(support.shape))


def relative_residual(rows: Rows, coefficients: Tensor) -> Tensor:
    """Return the largest violation of a row, relative to the size of the constrained coefficients."""
    largest = pad(rows.apply(coefficients).abs(), (0, 1)).max()
    return largest / rows.magnitude(coefficients).clamp(min=torch.finfo(coefficients.dtype).tiny)


def _members(groups: Tensor, count: int) -> Tensor:
    """Return the places ``(3, count)`` in the flattened `groups` of each row's coefficients; one past the end for none.

    Those of one monomial differ in where their equation's index ranks among the monomial's three.
    """
    j, k = pairs(len(groups), groups.device)
    equations = torch.arange(len(groups), device=groups.device)[:, None]
    ranks = (equations > j).long() + (equations > k).long()
    members = groups.new_full((3, count + 1), groups.numel())
    members[ranks, groups] = torch.arange(groups.numel(), device=groups.device).view(groups.shape)
    return members[:, :count].contiguous()


def _linked_blocks(matrix: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
    """Yield the rows and the columns of each block of nonzero entries that shares neither with another."""
    rows, columns = matrix.nonzero().T
    labels = rows
    while True:
        before = labels
        for index in (columns, rows):  # each entry takes the lowest label in its column, then in its row
            lowest = labels.new_full((max(matrix.shape),), len(matrix)).scatter_reduce(0, index, labels, "amin")
            labels = lowest[index]
        if labels.equal(before):
            break
    for label in labels.unique():
        yield rows[labels == label].unique(), columns[labels == label].unique()


def _orthonormal_span(block: Tensor) -> Tensor:
    """Return orthonormal rows with the same span; if that is everything, the identity, which leaves exact zeros."""
    _, values, vectors = torch.linalg.svd(block / block.abs().amax(1, keepdim=True), full_matrices=False)
    vectors = vectors[values > values[0] * max(block.shape) * torch.finfo(block.dtype).eps]
    return vectors if len(vectors) < block.shape[1] else torch.ones_like(vectors[0]).diag()


def _mix(weight: Tensor, equations: Tensor) -> Tensor:
    return weight[:, None] * equations if weight.ndim == 1 else weight @ equations

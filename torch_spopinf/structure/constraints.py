"""The constraints that users declare, and the rows that they stand for."""

import operator
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any, TypeAlias

import torch
from torch import Tensor
from torch.nn.functional import pad
from typing_extensions import TypeAliasType

from torch_spopinf._limits import require_memory
from torch_spopinf._tensors import as_finite
from torch_spopinf.errors import ConstraintError, option
from torch_spopinf.structure.drift import symmetric
from torch_spopinf.structure.monomials import (
    cubic_monomials,
    cubic_positions,
    pairs,
)
from torch_spopinf.structure.rows import DenseRows, EnergyRows, Rows
from torch_spopinf.structure.terms import Terms
from torch_spopinf.typing import ArrayLike


class EnergyConstraint:
    """The constraint that the quadratic term conserves the energy ``a · W a / 2``.

    Args:
        weight: ``W``, as a symmetric positive definite matrix ``(r, r)`` or as its diagonal ``(r,)``. Default: the
            identity.
        exclude: Cubic monomials ``(i, j, k)`` in the rate of change of the energy that need not cancel. The indices
            count from 0, and may come in any order.

    Raises:
        ConstraintError: If the weight is not positive definite, or a monomial is malformed.
        DataError: If the weight is not finite.

    Example:
        >>> import torch_spopinf as sp
        >>> layer = sp.SPOpInfLayer(3, constraint=sp.EnergyConstraint(weight=[1.0, 2.0, 2.0]))
    """

    def __init__(self, weight: ArrayLike | None = None, exclude: Iterable[Sequence[int]] = ()) -> None:
        self.weight = None if weight is None else _checked_weight(as_finite(weight, "weight", "cpu"))
        self.exclude = _checked_monomials(exclude)

    def __repr__(self) -> str:
        weight = [] if self.weight is None else [f"weight=<{len(self.weight)} x {len(self.weight)}>"]
        exclude = [f"exclude={list(self.exclude)}"] if self.exclude else []
        return f"EnergyConstraint({', '.join(weight + exclude)})"

    def _rows(self, support: Tensor, scale: Tensor, terms: Terms) -> Rows:
        dim = len(support)
        device = support.device
        monomials = cubic_monomials(dim, device)
        if self.exclude:
            kept = torch.ones(len(monomials), dtype=torch.bool, device=device)
            kept[cubic_positions(monomials, dim)[torch.tensor(self.exclude, device=device).unbind(1)]] = False
            monomials = monomials[kept]
        scale = scale / scale.max()  # a common factor changes no row, and could overflow
        weight = scale[:, None] * energy_weight(self, dim, device) * scale
        if weight.count_nonzero() == dim:
            return EnergyRows.build(support, monomials, weight.diagonal())
        if support[:, terms.quadratic].all():
            return EnergyRows.build(support, monomials, weight)
        # A full weight mixes the equations, so the rows overlap on a support and need a stored basis.
        work = "A sparse support under a non-diagonal energy weight"
        require_memory(48 * len(monomials) * support.numel(), work, "Change to variables with W = I.", device)
        every_row = torch.eye(len(monomials), dtype=weight.dtype, device=device)
        return DenseRows.build(support, EnergyRows.build(support | True, monomials, weight).adjoint(every_row))


class LinearConstraint:
    """Any homogeneous linear constraint ``G θ = 0`` on the coefficients. Its rows may depend on each other.

    The coefficients of one equation are the ``r(r+1)/2`` products in the order 00, 01, ..., 11, 12, ..., then the ``r``
    linear terms, and then the constant. The terms of inputs, seasons and features always stay free.

    Args:
        G: With the shape ``(m, r, r, r)``, it acts on ``layer.quadratic``. With the shape ``(m, r, n)`` or
            ``(m, r n)``, it acts on the first ``n`` coefficients of each equation. These must end with the products,
            with the linear terms or with the constant.

    Raises:
        ConstraintError: If ``G`` has none of those shapes. Its sizes are checked when a layer is built with it.
    """

    def __init__(self, G: ArrayLike) -> None:
        self.matrix = as_finite(G, "G", "cpu")
        if not 2 <= self.matrix.ndim <= 4:
            raise ConstraintError(f"G has shape {tuple(self.matrix.shape)}. Give one constraint a row: (m, ...).")

    def __repr__(self) -> str:
        return f"LinearConstraint(<{len(self.matrix)} rows>)"

    def _by_equation(self, dim: int) -> Tensor:
        """Return the rows as ``(m, r, p)``, the constant's column included."""
        matrix = self.matrix
        widths = [columns.stop for columns in Terms(dim).blocks.values()]
        if matrix.shape[1:] == (dim, dim, dim):
            j, k = pairs(dim, matrix.device)
            matrix = matrix[:, :, j, k]
        for width in widths:
            if matrix.shape[1:] in ((dim, width), (dim * width,)):
                return pad(matrix.reshape(len(matrix), dim, width), (0, widths[-1] - width))
        raise ConstraintError(
            f"G has shape {tuple(matrix.shape)}, which does not suit dim={dim}. Give (m, {dim}, {dim}, {dim}), or "
            f"(m, {dim} n) with n coefficients an equation: {widths[0]} (quadratic), {widths[1]} (and linear) "
            f"or {widths[2]} (and constant)."
        )

    def _rows(self, support: Tensor, scale: Tensor, terms: Terms) -> Rows:
        autonomous = Terms(terms.dim)
        matrix = self._by_equation(terms.dim).to(support.device) * scale[:, None] / autonomous.features(scale)
        return DenseRows.build(support, terms.join(**autonomous.split(matrix)))


Constraint = EnergyConstraint | LinearConstraint | None
if TYPE_CHECKING:
    ConstraintLike: TypeAlias = Constraint | str
else:  # as for the names in `torch_spopinf.typing`
    ConstraintLike = TypeAliasType("ConstraintLike", Any)


def as_constraint(constraint: Any, dim: int) -> Constraint:
    """Return the constraint that a user's argument names, checked against the state's dimension."""
    if isinstance(constraint, str) and constraint == "energy":
        return EnergyConstraint()
    if isinstance(constraint, LinearConstraint):
        constraint._by_equation(dim)
    elif isinstance(constraint, EnergyConstraint):
        if constraint.weight is not None and len(constraint.weight) != dim:
            raise ConstraintError(f"weight is for {len(constraint.weight)} states, but dim={dim}. Give ({dim}, {dim}).")
        for monomial in constraint.exclude:
            if monomial[-1] >= dim:
                raise ConstraintError(
                    f"{option('exclude')} names {monomial}, but indices are 0-based and there are {dim} states."
                )
    elif constraint is not None:
        raise ConstraintError(
            f'constraint is {constraint!r}. Pass "energy", None, EnergyConstraint(...) or LinearConstraint(G).'
        )
    return constraint


def constraint_rows(
    constraint: Constraint, support: Tensor, scale: Tensor | None = None, terms: Terms | None = None
) -> Rows:
    """Return the rows on a support ``(r, p)``, for the coefficients of a model in the states ``a / scale``."""
    ones = torch.ones(len(support), dtype=torch.float64, device=support.device)
    if constraint is None:
        return DenseRows(support, ones.new_zeros(0, support.numel()))
    return constraint._rows(support, ones if scale is None else scale, terms or Terms.of(support))


def energy_weight(constraint: Constraint, dim: int, device: torch.device) -> Tensor:
    """Return the matrix ``W`` of the constraint's energy; the identity where it names none."""
    if isinstance(constraint, EnergyConstraint) and constraint.weight is not None:
        return constraint.weight.to(device)
    return torch.eye(dim, dtype=torch.float64, device=device)


def _checked_weight(weight: Tensor) -> Tensor:
    weight = weight.diag() if weight.ndim == 1 else weight
    if weight.ndim != 2 or weight.shape[0] != weight.shape[1] or not len(weight):
        raise ConstraintError(f"weight has shape {tuple(weight.shape)}. Give a matrix (r, r) or its diagonal (r,).")
    size = weight.diagonal().abs().sqrt()
    if ((weight - weight.T).abs() > 1e-6 * size[:, None] * size).any():
        raise ConstraintError("weight is not symmetric. Pass (W + W.T) / 2, which defines the same energy.")
    if torch.linalg.cholesky_ex(symmetric(weight)).info:
        raise ConstraintError("weight is not positive definite, so it is no energy. Use LinearConstraint for that.")
    return symmetric(weight)


def _checked_monomials(exclude: Iterable[Sequence[int]]) -> tuple[tuple[int, ...], ...]:
    try:
        monomials = {tuple(sorted(map(operator.index, monomial))) for monomial in exclude}
        if all(len(monomial) == 3 and monomial[0] >= 0 for monomial in monomials):
            return tuple(sorted(monomials))
    except TypeError:
        pass
    raise ConstraintError(f"exclude is {exclude!r}. Give a list of triples of 0-based indices, such as [(1, 3, 5)].")

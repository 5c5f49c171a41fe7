"""Proving that cubic terms take energy out.

They change ``|a|^2 / 2`` at a quartic rate ``m . G m``, where ``m`` holds the products of two states, scaled so that
``|m| = |a|^2``. Many matrices ``G`` give the same quartic. If one has no eigenvalue above ``-mu``, the rate is at most
``-mu |a|^4``. That is a sum of squares, and such a ``G`` is sought by alternating projections.
"""

import math
from itertools import permutations

import torch
from torch import Tensor

from torch_spopinf.structure.library import Products
from torch_spopinf.structure.monomials import pair_positions, pairs

MARGINS = (0.5, 0.05, 0.005)  # aimed at in turn, as shares of the mean damping over the sphere
ROUNDS = 300
ROUNDING = 1e-12  # the relative size up to which an eigenvalue may be zero
MOST_STATES = 24  # each round takes the eigenvalues of r^2 / 2 products
PROBES = 256  # directions, one of which shows at once that most cubics can add energy


def cubic_damping(library: Products, coefficients: Tensor, root: Tensor) -> float | None:
    """Return a proven ``mu >= 0`` for coefficients ``(r, k)``, in the states ``root @ a``, or else None."""
    used, dim = coefficients.any(0), len(root)
    exponents = library.exponents.to(used.device)[used]
    if dim > MOST_STATES or (exponents.sum(1) != 3).any() or not coefficients.isfinite().all():
        return None
    quartic = _quartic(library.factors.to(used.device)[used, :3], coefficients[:, used], root)
    gram = _as_gram(quartic)
    rates, zero = _rates_on_sphere(gram, dim), ROUNDING * float(gram.norm())
    for margin in MARGINS if rates.max() < -zero else ():
        if (growth := _least_growth(quartic, float(-margin * rates.mean()))) < -zero:
            return -growth
    return 0.0 if _is_plainly_damping(quartic) else None


def _is_plainly_damping(quartic: Tensor) -> bool:
    """Whether it has only terms ``-a_j^2 a_k^2``. A tolerance would take a state in small units for rounding."""
    same = torch.ones_like(quartic[0, 0, 0]).diag() > 0
    squares = (
        (same[:, :, None, None] & same)
        | (same[:, None, :, None] & same[:, None])
        | (same[:, None, None] & same[..., None])
    )
    return bool((quartic <= 0).all() and not quartic[~squares].any())


def _quartic(factors: Tensor, coefficients: Tensor, root: Tensor) -> Tensor:
    """Return the rate of the energy as a fully symmetric tensor ``(r, r, r, r)``."""
    dim, inverse = len(root), root.inverse()
    cubic = coefficients.new_zeros(dim, dim, dim, dim)
    cubic[:, factors[:, 0], factors[:, 1], factors[:, 2]] = root @ coefficients
    for _ in range(3):  # each pass changes the variables of one axis, and moves it to the end
        cubic = torch.tensordot(cubic, inverse, dims=([1], [0]))
    return _symmetrized(cubic)


def _least_growth(quartic: Tensor, margin: float) -> float:
    """Return the least largest eigenvalue among the quartic's matrices on the way to one below ``-margin``."""
    least, gram = math.inf, _as_gram(quartic)
    for _ in range(ROUNDS):
        values, vectors = torch.linalg.eigh(gram)
        if (least := min(least, float(values[-1]))) <= -margin / 2:
            break
        clipped = (vectors * values.clamp(max=-margin)) @ vectors.T
        gram = clipped + _as_gram(quartic - _symmetrized(_as_tensor(clipped, len(quartic))))
    return least


def _rates_on_sphere(gram: Tensor, dim: int) -> Tensor:
    directions = torch.arange(1, 1 + PROBES * dim, device=gram.device).to(gram).square().sin().view(PROBES, dim)
    directions, (j, k) = directions / directions.norm(dim=1, keepdim=True), pairs(dim, gram.device)
    products = directions[:, j] * directions[:, k] * _weights(gram, dim)
    return (products @ gram * products).sum(1)


def _symmetrized(tensor: Tensor) -> Tensor:
    return sum((tensor.permute(order) for order in permutations(range(4))), torch.zeros_like(tensor)) / 24


def _as_gram(tensor: Tensor) -> Tensor:
    (j, k), weights = pairs(len(tensor), tensor.device), _weights(tensor, len(tensor))
    return weights[:, None] * tensor[j, k][:, j, k] * weights


def _as_tensor(gram: Tensor, dim: int) -> Tensor:
    places, weights = pair_positions(dim, gram.device), _weights(gram, dim)
    return (gram / weights[:, None] / weights)[places][..., places]


def _weights(like: Tensor, dim: int) -> Tensor:
    """A product of two different states stands for both of their orders."""
    j, k = pairs(dim, like.device)
    return (1 + (j != k).to(like.dtype)).sqrt()

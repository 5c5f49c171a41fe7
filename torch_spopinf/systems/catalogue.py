"""The dyad, Lorenz-84, Lorenz-96 and Charney–DeVore systems. The defaults are the paper's."""

from math import pi, sqrt
from typing import Any

from torch_spopinf._tensors import as_count
from torch_spopinf.systems._building import Term, build_system
from torch_spopinf.systems.system import System


def dyad(
    *, damping: tuple[float, float] = (0.1, 0.5), coupling: float = 1.0, forcing: float = 0.1, sigma: Any = (0.15, 0.5)
) -> System:
    """Return the intermittent dyad, u' = −dᵤu + γuv + F and v' = −dᵥv − γu², where γ is the `coupling`."""
    u, v = 0, 1
    terms: list[Term] = [
        *[(u, (u,), -damping[0]), (u, (u, v), coupling), (u, (), forcing)],
        *[(v, (v,), -damping[1]), (v, (u, u), -coupling)],
    ]
    return build_system("Dyad", terms, sigma, [0.1, -0.1], duration=2000.0, transient=20.0, names="uv")


def lorenz84(
    *, damping: float = 0.25, advection: float = 4.0, forcing: tuple[float, float] = (8.0, 1.0), sigma: Any = 0.1
) -> System:
    """Return Lorenz-84: x' = −y² − z² − a(x − F), y' = xy − bxz − y + G, z' = bxy + xz − z.

    `damping` is a, `advection` is b, and `forcing` is (F, G).
    """
    x, y, z = 0, 1, 2
    terms: list[Term] = [
        *[(x, (y, y), -1), (x, (z, z), -1), (x, (x,), -damping), (x, (), damping * forcing[0])],
        *[(y, (x, y), 1), (y, (x, z), -advection), (y, (y,), -1), (y, (), forcing[1])],
        *[(z, (x, y), advection), (z, (x, z), 1), (z, (z,), -1)],
    ]
    return build_system("Lorenz-84", terms, sigma, [1.0, 1.0, 1.0], duration=100.0, transient=20.0, names="xyz")


def lorenz96(dim: int = 6, *, forcing: float = 8.0, sigma: Any = 0.5) -> System:
    """Return Lorenz-96 on a ring of `dim` sites: xⱼ' = (xⱼ₊₁ − xⱼ₋₂)xⱼ₋₁ − xⱼ + F.

    Explicit Euler steps of the paper's size can blow up under a stronger `forcing`; sample that with ``method="rk4"``.
    """
    dim = as_count(dim, "dim")
    terms: list[Term] = []
    for j in range(dim):
        ahead, behind, two_behind = (j + 1) % dim, (j - 1) % dim, (j - 2) % dim
        terms += [(j, (ahead, behind), 1), (j, (two_behind, behind), -1), (j, (j,), -1), (j, (), forcing)]
    start = [forcing] * dim
    return build_system("Lorenz-96", terms, sigma, start, duration=1000.0, transient=10.0, initial_spread=0.01)


def charney_devore(
    *,
    damping: float = 0.1,
    beta: float = 1.25,
    topography: float = 0.2,
    aspect: float = 0.5,
    zonal_flow: tuple[float, float] = (0.95, -0.76095),
    sigma: Any = 0.02,
) -> System:
    """Return the six-mode Charney–DeVore model, with the coefficients as the paper prints them.

    `topography` is γ₀, `aspect` is b, and `zonal_flow` is (x₁*, x₄*). Its energy does not cancel in the monomials
    (1, 3, 5) and (2, 3, 4), which its `constraint` therefore excludes.
    """
    b, epsilon = aspect, 16 * sqrt(2) / (5 * pi)
    terms: list[Term] = [(3, (1, 5), epsilon), (3, (2, 4), -epsilon), *((i, (i,), -damping) for i in range(6))]
    # Each meridional wavenumber m has a zonal mode and a wave in two phases, which meets the other wave through x₄.
    for m, (zonal, cosine, sine), (other_cosine, other_sine) in [(1, (0, 1, 2), (4, 5)), (2, (3, 4, 5), (1, 2))]:
        wavenumber = b**2 + m**2
        alpha = 8 * sqrt(2) / pi * m**2 * (wavenumber - 1) / ((4 * m**2 - 1) * wavenumber)
        rossby = beta * b**2 / wavenumber
        delta = 64 * sqrt(2) / (15 * pi) * (b**2 - m**2 + 1) / wavenumber
        relief = 4 * sqrt(2) * topography / (pi * (4 * m**2 - 1) * wavenumber)
        terms += [(zonal, (sine,), relief * m * b**3), (zonal, (), damping * zonal_flow[m - 1])]
        terms += [(cosine, (0, sine), -alpha), (cosine, (sine,), rossby), (cosine, (3, other_sine), -delta)]
        terms += [(sine, (0, cosine), alpha), (sine, (cosine,), -rossby), (sine, (3, other_cosine), delta)]
        terms += [(sine, (zonal,), -relief * m**3 * b)]
    return build_system(
        "Charney–DeVore",
        terms,
        sigma,
        [0.9, 0.0, 0.0, -0.6, 0.0, 0.0],
        duration=5000.0,
        transient=200.0,
        initial_spread=0.01,
        exclude=[(1, 3, 5), (2, 3, 4)],
    )

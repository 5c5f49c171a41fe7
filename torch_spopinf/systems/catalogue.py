"""The dyad, Lorenz-84, Lorenz-96 and Charney–DeVore systems. The defaults are the paper's."""

from math import pi, sqrt

from torch_spopinf._tensors import as_count
from torch_spopinf.systems._building import Term, build_system
from torch_spopinf.systems.system import System
from torch_spopinf.typing import ArrayLike


def dyad(
    *,
    damping: tuple[float, float] = (0.1, 0.5),
    coupling: float = 1.0,
    forcing: float = 0.1,
    sigma: ArrayLike = (0.15, 0.5),
) -> System:
    """Build the dyad model, whose two states have intermittent bursts.

    Its equations are ``u' = −d_u u + γ u v + F`` and ``v' = −d_v v − γ u²``.

    Args:
        damping: ``(d_u, d_v)``.
        coupling: ``γ``.
        forcing: ``F``.
        sigma: The amplitude of the noise: one number, or one for each state.

    Returns:
        A `System`. Its defaults are those of the paper.
    """
    u, v = 0, 1
    terms: list[Term] = [
        *[(u, (u,), -damping[0]), (u, (u, v), coupling), (u, (), forcing)],
        *[(v, (v,), -damping[1]), (v, (u, u), -coupling)],
    ]
    return build_system("Dyad", terms, sigma, [0.1, -0.1], duration=2000.0, transient=20.0, names="uv")


def lorenz84(
    *, damping: float = 0.25, advection: float = 4.0, forcing: tuple[float, float] = (8.0, 1.0), sigma: ArrayLike = 0.1
) -> System:
    """Build the Lorenz-84 model of the atmosphere's circulation, which has three states.

    Its equations are ``x' = −y² − z² − a (x − F)``, ``y' = x y − b x z − y + G`` and ``z' = b x y + x z − z``.

    Args:
        damping: ``a``.
        advection: ``b``.
        forcing: ``(F, G)``.
        sigma: The amplitude of the noise: one number, or one for each state.

    Returns:
        A `System`. Its defaults are those of the paper.

    Example:
        >>> import torch_spopinf as sp
        >>> sp.systems.lorenz84().sample(seed=0, duration=30, dt=0.1).shape  # the first 20 time units are discarded
        torch.Size([101, 3])
    """
    x, y, z = 0, 1, 2
    terms: list[Term] = [
        *[(x, (y, y), -1), (x, (z, z), -1), (x, (x,), -damping), (x, (), damping * forcing[0])],
        *[(y, (x, y), 1), (y, (x, z), -advection), (y, (y,), -1), (y, (), forcing[1])],
        *[(z, (x, y), advection), (z, (x, z), 1), (z, (z,), -1)],
    ]
    return build_system("Lorenz-84", terms, sigma, [1.0, 1.0, 1.0], duration=100.0, transient=20.0, names="xyz")


def lorenz96(dim: int = 6, *, forcing: float = 8.0, sigma: ArrayLike = 0.5) -> System:
    """Build the Lorenz-96 model on a ring of sites.

    Its equations are ``x[j]' = (x[j+1] − x[j−2]) x[j−1] − x[j] + F``.

    Args:
        dim: The number of sites.
        forcing: ``F``. Above the default, Euler steps can blow up, so sample with ``method="rk4"``.
        sigma: The amplitude of the noise: one number, or one for each state.

    Returns:
        A `System`. Its defaults are those of the paper.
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
    sigma: ArrayLike = 0.02,
) -> System:
    """Build the Charney–DeVore model of flow over topography, which has six modes.

    The coefficients are as the paper prints them. The energy does not cancel in the monomials (1, 3, 5) and (2, 3, 4),
    so the system's ``constraint`` excludes those.

    Args:
        damping: The rate of the linear damping.
        beta: The strength of the beta effect.
        topography: The height of the topography, ``γ₀``.
        aspect: The aspect ratio of the channel, ``b``.
        zonal_flow: The forced zonal flow, ``(x₁*, x₄*)``.
        sigma: The amplitude of the noise: one number, or one for each state.

    Returns:
        A `System`. Its defaults are those of the paper.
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

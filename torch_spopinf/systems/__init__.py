"""Test problems: five stochastic systems with known operators, and three full-order models."""

from torch_spopinf.systems.burgers import StochasticBurgers
from torch_spopinf.systems.catalogue import charney_devore, dyad, lorenz84, lorenz96
from torch_spopinf.systems.hopf import burgers_hopf, burgers_hopf_coefficients
from torch_spopinf.systems.kolmogorov import KolmogorovFlow
from torch_spopinf.systems.quasi_geostrophic import QuasiGeostrophic
from torch_spopinf.systems.system import System

__all__ = [
    "KolmogorovFlow",
    "QuasiGeostrophic",
    "StochasticBurgers",
    "System",
    "burgers_hopf",
    "burgers_hopf_coefficients",
    "charney_devore",
    "dyad",
    "lorenz84",
    "lorenz96",
]

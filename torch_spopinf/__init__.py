"""Stochastic physics-constrained operator inference in PyTorch.

Every name loads on first use, so importing the package costs nothing and ``spopinf --help`` never waits for torch.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from torch_spopinf import analysis as analysis
    from torch_spopinf import interop as interop
    from torch_spopinf import systems as systems
    from torch_spopinf import training as training
    from torch_spopinf.analysis.verification import verify as verify
    from torch_spopinf.assimilation.assimilate import assimilate as assimilate
    from torch_spopinf.automatic.autofit import autofit as autofit
    from torch_spopinf.automatic.observations import fit_to_observations as fit_to_observations
    from torch_spopinf.data.pod import POD as POD
    from torch_spopinf.data.readers import Series as Series
    from torch_spopinf.data.readers import read_series as read_series
    from torch_spopinf.data.transitions import Transitions as Transitions
    from torch_spopinf.errors import ConstraintError as ConstraintError
    from torch_spopinf.errors import DataError as DataError
    from torch_spopinf.errors import ModelFileError as ModelFileError
    from torch_spopinf.errors import SPOpInfError as SPOpInfError
    from torch_spopinf.errors import SPOpInfWarning as SPOpInfWarning
    from torch_spopinf.exporting.export import export as export
    from torch_spopinf.integration.brownian import BrownianIncrements as BrownianIncrements
    from torch_spopinf.integration.stepper import Stepper as Stepper
    from torch_spopinf.nn.models.hybrid import HybridSDE as HybridSDE
    from torch_spopinf.nn.models.layer import SPOpInfLayer as SPOpInfLayer
    from torch_spopinf.nn.models.memory import MemoryModel as MemoryModel
    from torch_spopinf.nn.models.model import Model as Model
    from torch_spopinf.nn.models.protocol import Knobs as Knobs
    from torch_spopinf.nn.models.result import FitResult as FitResult
    from torch_spopinf.nn.models.spectral import SpectralLayer as SpectralLayer
    from torch_spopinf.nn.models.stencil import StencilLayer as StencilLayer
    from torch_spopinf.nn.networks.closures import DissipativeClosure as DissipativeClosure
    from torch_spopinf.nn.networks.closures import MLPClosure as MLPClosure
    from torch_spopinf.nn.networks.closures import StateDependentNoise as StateDependentNoise
    from torch_spopinf.nn.networks.convolutions import ConvClosure as ConvClosure
    from torch_spopinf.nn.networks.jacobians import Jacobians as Jacobians
    from torch_spopinf.nn.networks.memory import MemoryGRU as MemoryGRU
    from torch_spopinf.nn.networks.memory import MemoryMLP as MemoryMLP
    from torch_spopinf.nn.networks.memory import MemoryRing as MemoryRing
    from torch_spopinf.nn.saving import load as load
    from torch_spopinf.structure.constraints import EnergyConstraint as EnergyConstraint
    from torch_spopinf.structure.constraints import LinearConstraint as LinearConstraint
    from torch_spopinf.structure.lattice import Lattice as Lattice
    from torch_spopinf.structure.library import Monomials as Monomials
    from torch_spopinf.tuning.calibration import calibrate as calibrate
    from torch_spopinf.tuning.screening import screen_constraints as screen_constraints

__version__ = "0.2.0"

_SUBPACKAGES = ("analysis", "interop", "systems", "training")
_EXPORTS = {
    "analysis.verification": ("verify",),
    "data.pod": ("POD",),
    "data.readers": ("Series", "read_series"),
    "data.transitions": ("Transitions",),
    "errors": ("ConstraintError", "DataError", "ModelFileError", "SPOpInfError", "SPOpInfWarning"),
    "exporting.export": ("export",),
    "tuning.screening": ("screen_constraints",),
    "integration.brownian": ("BrownianIncrements",),
    "nn.networks.closures": ("DissipativeClosure", "MLPClosure", "StateDependentNoise"),
    "nn.models.hybrid": ("HybridSDE",),
    "nn.models.model": ("Model",),
    "nn.models.protocol": ("Knobs",),
    "integration.stepper": ("Stepper",),
    "nn.models.layer": ("SPOpInfLayer",),
    "nn.models.memory": ("MemoryModel",),
    "nn.networks.memory": ("MemoryGRU", "MemoryMLP", "MemoryRing"),
    "nn.models.result": ("FitResult",),
    "nn.saving": ("load",),
    "structure.constraints": ("EnergyConstraint", "LinearConstraint"),
    "structure.lattice": ("Lattice",),
    "nn.models.stencil": ("StencilLayer",),
    "nn.models.spectral": ("SpectralLayer",),
    "nn.networks.jacobians": ("Jacobians",),
    "nn.networks.convolutions": ("ConvClosure",),
    "structure.library": ("Monomials",),
    "automatic.autofit": ("autofit",),
    "automatic.observations": ("fit_to_observations",),
    "assimilation.assimilate": ("assimilate",),
    "tuning.calibration": ("calibrate",),
}
_HOME = {name: module for module, names in _EXPORTS.items() for name in names}

__all__ = sorted(_HOME)


def __getattr__(name: str) -> Any:
    if name in _SUBPACKAGES:
        return import_module(f"{__name__}.{name}")
    if name not in _HOME:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    globals()[name] = value = getattr(import_module(f"{__name__}.{_HOME[name]}"), name)
    return value


def __dir__() -> list[str]:
    return sorted([*__all__, *_SUBPACKAGES])

"""Training a hybrid model in Lightning."""

from torch_spopinf.training.datamodule import TrajectoryDataModule
from torch_spopinf.training.losses import EnergyScore, Likelihood, LongRunStatistics
from torch_spopinf.training.module import ClosureModule
from torch_spopinf.training.optimization import StepGuard
from torch_spopinf.training.windows import Windows

__all__ = [
    "ClosureModule",
    "EnergyScore",
    "Likelihood",
    "LongRunStatistics",
    "StepGuard",
    "TrajectoryDataModule",
    "Windows",
]

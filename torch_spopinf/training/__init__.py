"""Training a hybrid model in Lightning."""

from torch_spopinf._moved import keep_old_paths
from torch_spopinf.training.command_line import accept_earlier_checkpoints
from torch_spopinf.training.datamodule import TrajectoryDataModule
from torch_spopinf.training.losses import EnergyScore, Likelihood, LongRunStatistics
from torch_spopinf.training.module import ClosureModule
from torch_spopinf.training.optimization import StepGuard
from torch_spopinf.training.windows import Windows

keep_old_paths(__name__, memory_losses="losses")
accept_earlier_checkpoints()

__all__ = [
    "ClosureModule",
    "EnergyScore",
    "Likelihood",
    "LongRunStatistics",
    "StepGuard",
    "TrajectoryDataModule",
    "Windows",
]

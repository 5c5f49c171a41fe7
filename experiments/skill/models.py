"""The four models, each with its defaults."""

from typing import Any

import torch
from lightning import Trainer

import torch_spopinf as sp
from experiments.hybrid.safety import QUIET, STEPS
from experiments.real_data.common import autofit, autofit_memory
from experiments.real_data.records import Record
from torch_spopinf.training import ClosureModule, TrajectoryDataModule


def hybrid(record: Record, seed: int = 0, *, layer: sp.SPOpInfLayer, steps: int = STEPS) -> sp.HybridSDE:
    """Return `layer` with a perceptron added to its drift, after default training."""
    torch.manual_seed(seed)
    model = sp.HybridSDE(layer, sp.MLPClosure(record.dim))
    data = TrajectoryDataModule(record.states, record.dt, missing="skip", seed=seed)
    Trainer(max_steps=steps, **QUIET).fit(ClosureModule(model), data)
    return model


def autofit_neural(record: Record, seed: int = 0) -> Any:
    return sp.autofit(record.states, record.dt, missing="skip", seed=seed, closure="neural")


AUTOMATIC = {"Layer": autofit, "Memory": autofit_memory, "Neural memory": autofit_neural}
NAMES = ("Layer", "Hybrid", "Memory", "Neural memory")

"""Scoring weights on validation data, so that any two scores can be compared."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import islice
from typing import Any

import torch
from lightning.pytorch import LightningModule, Trainer
from torch import Tensor

from torch_spopinf.errors import DataError
from torch_spopinf.nn.calls.calling import evaluating
from torch_spopinf.nn.models.model import Model
from torch_spopinf.training.objective import Objective
from torch_spopinf.training.windows import Windows

UNEVEN = 0.1  # steps that differ from their mean by more than calendar months do


@contextmanager
def seeded(seed: int, device: torch.device) -> Iterator[None]:
    """Give rollouts the same noise whenever they are scored, and leave the global generators as they were."""
    devices = [] if device.type == "cpu" else [device]
    with torch.random.fork_rng(devices, device_type=device.type):
        torch.default_generator.manual_seed(seed)
        if devices:
            torch.get_device_module(device).manual_seed(seed)
        yield


class Tally:
    """The mean of a loss over the windows of all batches and processes."""

    def __init__(self) -> None:
        self.total = 0.0
        self.windows = 0

    def add(self, loss: Tensor, batch: Windows) -> None:
        self.total += float(loss) * batch.dt.shape[1]
        self.windows += batch.dt.shape[1]

    def mean(self, trainer: Trainer) -> float:
        """Return it, or infinity if it is not finite. All processes must call."""
        local = torch.tensor([self.total, self.windows], dtype=torch.float64, device=trainer.strategy.root_device)
        total, windows = trainer.strategy.reduce(local, reduce_op="sum").tolist()
        return total / windows if windows and math.isfinite(total) else math.inf


def scores(
    module: LightningModule, objective: Objective, model: Model, batch: Windows, index: int
) -> dict[str, Tensor]:
    """Return the losses of a batch outside training. The batch's number decides the noise of its rollouts."""
    with seeded(index * module.trainer.world_size + module.global_rank, module.device):
        return objective(model, batch)


@torch.no_grad()
def validation_loss(module: LightningModule, objective: Objective, model: Model, loader: Any) -> float:
    """Return what the trainer's validation would, at a moment when it runs none and without calling its hooks."""
    trainer = module.trainer
    tally = Tally()
    limit = trainer.limit_val_batches
    batches = limit if isinstance(limit, int) else int(limit * len(loader))
    with evaluating(module), trainer.precision_plugin.val_step_context():
        for index, batch in enumerate(islice(loader, batches)):
            batch = trainer.strategy.batch_to_device(batch)
            tally.add(scores(module, objective, model, batch, index)["loss"], batch)
    return tally.mean(trainer)


def forecast_windows(model: Model, batch: Windows) -> Tensor:
    """Return ensembles ``(steps + 1, batch, members, r)`` that run from the start of each window to its end."""
    dt = float(batch.dt.mean())
    past = model.history_length
    if (batch.dt / dt - 1).abs().max() > UNEVEN:
        raise DataError("predict needs an evenly spaced record. Interpolate it to one step, or use model.forecast.")
    return model.forecast(batch.states[:past], len(batch.states) - past, dt=dt, **batch.drive.from_start())

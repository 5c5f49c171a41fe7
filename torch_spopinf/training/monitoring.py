"""What goes to the loggers: a run's last figures, and its settings."""

import copy
from typing import Any

import torch
from lightning.pytorch import Trainer

from torch_spopinf.nn.files.portable import describe
from torch_spopinf.nn.models.model import Model
from torch_spopinf.training.objective import Objective


def report(trainer: Trainer, metrics: dict[str, float]) -> None:
    """Log figures once training has ended, when `LightningModule.log` no longer may."""
    trainer.callback_metrics.update({name: torch.tensor(float(value)) for name, value in metrics.items()})
    for logger in trainer.loggers:
        logger.log_metrics(metrics, step=trainer.global_step)


def publish(holder: Any, settings: dict[str, Any]) -> None:
    """Put settings in the `hparams` of a module or data module, for the loggers. Call again if a tuner changes one.

    `save_hyperparameters` would compare them with the constructor's arguments, and fail on an array.
    """
    holder.hparams.update(settings)
    holder._hparams_initial = copy.copy(holder.hparams)
    holder._log_hyperparams = True


def hyperparameters(model: Model, objective: Objective, settings: dict[str, Any]) -> dict[str, Any]:
    """Return what a sweep may vary, in values that any logger takes."""
    losses = {
        name: _outline(describe(term, name)) | {"weight": weight} for name, (term, weight) in objective.terms.items()
    }
    return _plain(settings) | {"loss": losses, "model": _outline(describe(model))}


def _outline(description: dict[str, Any]) -> dict[str, Any]:
    """Return the class and the plain arguments of a described part, and of the parts that it holds."""
    arguments = description.get("arguments", {})
    parts = {name: _outline(item) for name, item in arguments.items() if isinstance(item, dict)}
    return {"kind": description.get("name", description["kind"])} | _plain(arguments | parts)


def _plain(values: dict[str, Any]) -> dict[str, Any]:
    """Leave out arrays."""
    kept = {name: item for name, item in values.items() if isinstance(item, dict | bool | int | float | str | None)}
    return {name: _plain(item) if isinstance(item, dict) else item for name, item in kept.items()}

"""What goes to the loggers: a model's figures in the middle of its training, and its settings."""

import copy
from typing import Any

import torch
from lightning.pytorch import Trainer

from torch_spopinf.data.record import Record
from torch_spopinf.nn.calling import evaluating
from torch_spopinf.nn.hybrid import HybridSDE
from torch_spopinf.nn.memory import MemoryModel
from torch_spopinf.nn.model import Model
from torch_spopinf.nn.portable import describe
from torch_spopinf.training.objective import Objective


@torch.no_grad()
def measure(model: HybridSDE | MemoryModel, record: Record) -> dict[str, float]:
    """Return the mean noise amplitude, the constraint's residual and the closure's share of the drift on a record."""
    if isinstance(model, MemoryModel):  # only its network changes, which has no drift
        return {"constraint_residual": model.layer.constraint_residual()}
    sample = record.sample(1024)
    assert sample is not None
    states = sample.states[0].to(model.layer.fitted.device)
    driven = sample.drive.at(0).pointwise() if model.signals else {}
    with evaluating(model):
        drift, quadratic, amplitude = (part(states, **driven) for part in (model, model.layer, model.amplitude))
    closure, layer = (drift - quadratic).norm(dim=0), quadratic.norm(dim=0)
    return {
        "sigma": float(amplitude.square().mean(0).sqrt().mean()),
        "constraint_residual": model.layer.constraint_residual(),
        "closure_share": float((closure / (closure + layer)).nan_to_num().mean()),
    }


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
    holder._hparams_initial, holder._log_hyperparams = copy.copy(holder.hparams), True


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

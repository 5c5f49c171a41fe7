"""Calling a reduced model on the fields that its states stand for."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torch_spopinf._devices import HOST
from torch_spopinf._tensors import as_tensor
from torch_spopinf.data.pod import POD
from torch_spopinf.errors import DataError, SPOpInfError, option, wording
from torch_spopinf.integration.brownian import Seed, as_generator


def basis_of(model: Any) -> POD:
    """Return the basis that turns a model's states into fields, or raise if it has none."""
    if model.lattice is not None:
        raise SPOpInfError(f"The states of a model on a lattice are its fields already. Leave out {option('fields')}.")
    if not isinstance(model.basis, POD):
        remedy = wording("Set model.basis to the POD whose coefficients it was fitted to", "Fit it with --rank")
        raise SPOpInfError(f"{option('fields', True)} needs a basis, and the model has none. {remedy}.")
    if model.basis.rank != model.dim:
        raise SPOpInfError(
            f"The model has {model.dim} states, but its basis has {model.basis.rank} modes. Give it its own basis."
        )
    return model.basis


def refuse_fields(model: Any, data: Any, name: str) -> None:
    """Raise if data that should hold a reduced model's states have the shape of its fields."""
    first = data[0] if type(data) in (list, tuple) and data else data
    shape = tuple(getattr(first, "shape", ()))
    basis = model.basis
    if isinstance(basis, POD) and shape[-1:] != (model.dim,) and shape[-len(basis.field_shape) :] == basis.field_shape:
        raise DataError(f"{name} holds fields, but the model takes its {model.dim} coefficients. Pass fields=True.")


def forecast_fields(
    basis: POD, forecast: Callable[..., Tensor], history: Any, steps: int, members: int, seed: Seed, noise: bool
) -> Tensor:
    """Return the ensemble ``(steps + 1, *batch, members, *field_shape)`` of a model's `forecast` from past fields."""
    field_axes = len(basis.field_shape)
    if isinstance(history, list | tuple) and history and getattr(history[0], "ndim", 0) > field_axes:  # several runs
        runs = [as_tensor(basis.in_own_order(run), "history") for run in history]
        last = torch.stack([run[-1] for run in runs])
        coefficients: Any = [basis.encode(run) for run in runs]
        if len(set(map(len, runs))) == 1:  # such a list could pass for the snapshots of an ensemble
            coefficients = torch.stack(coefficients, dim=1)
    else:
        past = as_tensor(basis.in_own_order(history), "history")
        if past.ndim <= field_axes or past.shape[-field_axes:] != basis.field_shape:
            raise DataError(
                f"history has shape {tuple(past.shape)}, but the basis has fields of shape {basis.field_shape}. Give "
                "(time, *field_shape), with its axes in that order. For one field alone, pass field[None]."
            )
        last = past[-1]
        coefficients = basis.encode(past)
    generator = as_generator(seed, HOST)
    paths = forecast(coefficients, steps, members, seed=seed if isinstance(seed, torch.Generator) else generator)
    fields = basis.decode(paths)
    if noise:
        fields += basis.sample_residuals(paths.shape[1:-1], generator).to(fields.device)
    fields[0] = last.unsqueeze(-1 - field_axes).to(fields).where(basis.mean.to(fields.device).isfinite(), torch.nan)
    return fields

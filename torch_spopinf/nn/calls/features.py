"""Checking the `features` that users hand to a layer, and calling a function of theirs."""

from collections.abc import Callable, Collection
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from torch_spopinf._tensors import as_tensor
from torch_spopinf.errors import DataError, SPOpInfError, warn
from torch_spopinf.nn.calls.calling import evaluating, own_dtype
from torch_spopinf.structure.kinds import Kind
from torch_spopinf.structure.library import Monomials, OwnFeatures, products

PROBES = 3  # rows on which a function shows how many features it has


def checked_names(features: Any, names: Any, dim: int, device: torch.device) -> list[str] | None:
    """Return those of a function's features, which also say how many it has. Monomials need none."""
    if features is None or isinstance(features, Monomials):
        if names is not None:
            raise SPOpInfError("feature_names are for features that are a function of your own. Leave them out.")
        return None
    if isinstance(features, type) or not callable(features):
        raise SPOpInfError(f"features is {features!r}. Pass Monomials(3), or a function from rows (n, r) to (n, k).")
    if names is None:
        with torch.no_grad(), evaluating(features):
            rows = torch.ones(PROBES, dim, dtype=torch.float64, device=device)
            names = [f"features[{n}]" for n in range(_call(features, None, rows).shape[1])]
    listed = isinstance(names, Collection) and not isinstance(names, str) and len(names) > 0
    if not listed or not all(isinstance(name, str) for name in names):
        raise SPOpInfError(f'feature_names is {names!r}. Give one name for each feature, such as ["sin(x)"].')
    return list(names)


def library_of(features: Any, names: list[str] | None, dim: int) -> Kind | None:
    """Return checked features as a kind of term."""
    if names is None:
        return None if features is None else products(features, dim)
    return OwnFeatures(partial(_call, features, len(names)), names)


def _call(function: Callable[[Tensor], Any], size: int | None, states: Tensor) -> Tensor:
    """Call a function on a copy of the rows, in its weights' device and dtype. Answer like the states ``(..., r)``."""
    rows = states.reshape(-1, states.shape[-1])
    weights = function.parameters() if isinstance(function, nn.Module) else ()
    device = next((weight.device for weight in weights), rows.device)
    values = as_tensor(function(rows.to(device, own_dtype(function) or rows.dtype, copy=True)), "The value of features")
    if values.ndim != 2 or len(values) != len(rows) or values.shape[1] != (size or values.shape[1] or 1):
        raise DataError(
            f"features maps shape {tuple(rows.shape)} to {tuple(values.shape)}. It must give a row for each state and "
            f"a column for each feature{' that has a name' * bool(size)}: ({len(rows)}, {size or 'k'})."
        )
    if rows.requires_grad and torch.is_grad_enabled() and not values.requires_grad:
        warn(
            "The features pass no gradient, so gradients through the model lack their part. Write them with torch "
            "operations, and without NumPy or detach."
        )
    return values.to(states).reshape(*states.shape[:-1], values.shape[1])

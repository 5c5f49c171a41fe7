"""One form for whatever holds trajectories: a list of float64 ensembles, with NaN wherever a value is missing."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torch_spopinf._tensors import as_count, as_tensor
from torch_spopinf.data.labels import labelled
from torch_spopinf.errors import DataError, SPOpInfError


def as_ensembles(x: Any, name: str = "x", components: Sequence[int] | None = None) -> list[Tensor]:
    """Return `x`, or only its `components`, as ensembles ``(time, batch, r)``."""
    ensembles = [_as_ensemble(part, name) for part in (x if _lists_trajectories(x) else [x])]
    if len(sizes := {ensemble.shape[-1] for ensemble in ensembles}) > 1:
        raise DataError(f"The trajectories in {name} have {sorted(sizes)} components. Give them all the same number.")
    if components is not None:
        dim = sizes.pop()
        if max(as_count(index, "component", least=0) for index in components) >= dim:
            raise SPOpInfError(f"{name} has {dim} components, so there is no {max(components)}. Count from 0.")
        ensembles = [ensemble[..., list(components)] for ensemble in ensembles]
    return [ensemble.double().nan_to_num(torch.nan, torch.nan, torch.nan) for ensemble in ensembles]


def pool(ensembles: list[Tensor]) -> Tensor:
    """Return all states, shape ``(samples, r)``."""
    return torch.cat([ensemble.flatten(0, 1) for ensemble in ensembles])


def _lists_trajectories(x: Any) -> bool:
    """Tell a list of trajectories from one trajectory that is given as a list of its states."""
    if not isinstance(x, list | tuple) or not x:
        return False
    depth = as_tensor(labelled(x[0]).values, "The first entry").ndim
    return depth > 1 or (depth == 1 and len({len(item) for item in x if hasattr(item, "__len__")}) > 1)


def _as_ensemble(value: Any, name: str) -> Tensor:
    tensor = as_tensor(labelled(value).values, name).detach()
    if not 1 <= tensor.ndim <= 3 or tensor.numel() == 0:
        raise DataError(f"{name} has shape {tuple(tensor.shape)}. Pass (time, r), (time, batch, r) or a list of them.")
    return tensor.reshape(len(tensor), -1, tensor.shape[-1] if tensor.ndim > 1 else 1)

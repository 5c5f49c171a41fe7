"""How the folders above read a layer's coefficients: as a matrix ``(r, p)``, laid out by its `Terms`."""

import copy
from collections.abc import Mapping
from typing import Any, TypeVar

import torch
from torch import Tensor

from torch_spopinf.nn.calls.builtin import computes_weights
from torch_spopinf.nn.models.projected import ProjectedLayer
from torch_spopinf.structure.terms import Terms

AnyLayer = TypeVar("AnyLayer", bound=ProjectedLayer)


def terms(layer: ProjectedLayer) -> Terms:
    """Return the terms that the layer infers."""
    return layer._terms


def feature_count(layer: ProjectedLayer) -> int:
    return 0 if (library := layer._library) is None else library.size


def project(layer: ProjectedLayer, values: Tensor) -> Tensor:
    """Return the float64 coefficients ``(..., r, p)`` nearest to `values` that keep the constraint and the support."""
    return layer._rows.project(values)


def form(layer: Any) -> dict[str, Any]:
    """Return the keywords, after its size, that make an unfitted layer like this one."""
    return {name: value for name, value in layer._arguments().items() if name not in ("dim", "lattice")}


def match_constant(layer: Any, state: Mapping[str, Any]) -> None:
    """Give a layer a constant or take it away, as its model's `state_dict` from before or after a calibration."""
    names = {key.rpartition(".")[2] for key in state}
    if hasattr(layer, "_set_constant") and "raw_linear" in names and not computes_weights(layer):
        layer._set_constant("raw_constant" in names)


@torch.no_grad()
def set_sigma(layer: ProjectedLayer, sigma: Tensor) -> None:
    """Give each equation the plainest noise of this amplitude."""
    layer.raw_noise.copy_(layer._independent_noise(sigma))


def clone(layer: AnyLayer) -> AnyLayer:
    """Copy a layer's parameters and buffers, sharing the parts that never change in place."""
    twin = copy.copy(layer)  # a deep copy takes a fifth of a small fit's time
    vars(twin).update({name: part.copy() for name, part in vars(layer).items() if isinstance(part, dict | set | list)})
    for name, parameter in layer.named_parameters(recurse=False):
        setattr(twin, name, torch.nn.Parameter(parameter.detach().clone(), parameter.requires_grad))
    for name, buffer in layer.named_buffers(recurse=False):
        setattr(twin, name, buffer.clone())
    return twin

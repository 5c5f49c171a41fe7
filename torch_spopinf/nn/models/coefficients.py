"""How the folders above read a layer's coefficients: as a matrix ``(r, p)``, laid out by its `Terms`."""

import copy
from typing import TypeVar

import torch
from torch import Tensor

from torch_spopinf.nn.models.parameters import QuadraticParameters
from torch_spopinf.structure.terms import Terms

Layer = TypeVar("Layer", bound=QuadraticParameters)


def terms(layer: QuadraticParameters) -> Terms:
    """Return the terms that the layer infers."""
    return layer._terms


def project(layer: QuadraticParameters, values: Tensor) -> Tensor:
    """Return the float64 coefficients ``(..., r, p)`` nearest to `values` that keep the constraint and the support."""
    return layer._rows.project(values)


def clone(layer: Layer) -> Layer:
    """Copy a layer's parameters and buffers, sharing the parts that never change in place."""
    twin = copy.copy(layer)  # a deep copy takes a fifth of a small fit's time
    vars(twin).update({name: part.copy() for name, part in vars(layer).items() if isinstance(part, dict | set | list)})
    for name, parameter in layer.named_parameters(recurse=False):
        setattr(twin, name, torch.nn.Parameter(parameter.detach().clone(), parameter.requires_grad))
    for name, buffer in layer.named_buffers(recurse=False):
        setattr(twin, name, buffer.clone())
    return twin

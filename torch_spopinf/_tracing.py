"""Telling when autograd or a `torch.func` transform is following a tensor."""

from typing import Any

import torch
from torch import Tensor
from torch._C._functorch import get_unwrapped, is_functorch_wrapped_tensor, is_legacy_batchedtensor
from torch.autograd import forward_ad
from torch.autograd.forward_ad import unpack_dual


def plain(tensor: Tensor) -> Tensor:
    """Return the numbers behind any transform, for a check to branch on. Under `vmap` they have further axes."""
    while is_functorch_wrapped_tensor(tensor):  # `torch.func.debug_unwrap`, which the oldest supported torch lacks
        tensor = get_unwrapped(tensor)
    return tensor


def is_mapped(tensor: Tensor) -> bool:
    """Whether `vmap` hides an axis of the tensor."""
    return plain(tensor).ndim > tensor.ndim


def is_batched(gradient: Tensor) -> bool:
    """Whether a gradient stands for many, as in a vectorised Jacobian."""
    return is_legacy_batchedtensor(gradient) or is_functorch_wrapped_tensor(gradient)


def inside_transform() -> bool:
    """Whether any `torch.func` transform or forward-mode differentiation is under way. This takes no time to ask."""
    return torch._C._are_functorch_transforms_active() or forward_ad._current_level >= 0


def is_transformed(value: Any) -> bool:
    """Whether a `torch.func` transform or forward-mode differentiation follows a tensor, or one in a list."""
    if not inside_transform():
        return False
    return any(plain(tensor) is not tensor or unpack_dual(tensor).tangent is not None for tensor in _tensors(value))


def wants_gradient(value: Any) -> bool:
    """Whether a tensor, or one in a list, is part of a graph."""
    return any(tensor.requires_grad for tensor in _tensors(value))


def _tensors(value: Any) -> list[Tensor]:
    return [item for item in (value if isinstance(value, list | tuple) else [value]) if isinstance(item, Tensor)]

"""Where devices differ: float64, repeatable sums, the precision of products, and what a process group can carry."""

from contextlib import nullcontext
from typing import Any

import torch
from torch import Tensor

HOST = torch.device("cpu")
WITHOUT_FLOAT64 = ("mps",)


def has_float64(device: torch.device) -> bool:
    return device.type not in WITHOUT_FLOAT64


def exact_device(device: torch.device) -> torch.device:
    """Return where the float64 work for tensors of `device` is done: there, or else on the CPU."""
    return device if has_float64(device) else HOST


def widened(tensor: Tensor) -> Tensor:
    """Return a tensor in float64, on its `exact_device`."""
    return (tensor if has_float64(tensor.device) else tensor.cpu()).double()


def moved(tensor: Tensor, device: torch.device) -> Tensor:
    """Return a tensor on `device`, rounded to float32 only if it has to be."""
    fits = tensor.dtype != torch.float64 or has_float64(device)
    return (tensor if fits else tensor.float()).to(device)


def full_precision(device: torch.device) -> Any:
    """Return a context without autocast, whose three digits would break the conservation of energy."""
    active = device.type != "meta" and torch.is_autocast_enabled(device.type)
    return torch.autocast(device.type, enabled=False) if active else nullcontext()


def running_sum(values: Tensor) -> Tensor:
    """Return the cumulative sum along the first axis. CUDA's does not repeat, and deterministic mode refuses it."""
    return values.cpu().cumsum(0).to(values.device)


def median_along(values: Tensor, axis: int) -> Tensor:
    """Return the median of what is not NaN. Deterministic mode refuses CUDA's, for the index that comes with it."""
    return values.cpu().nanmedian(axis).values.to(values.device)


def float32_products_are_exact(device: torch.device) -> bool:
    """Whether a float32 matrix product keeps all its digits, which TF32 and bfloat16 modes do not."""
    backend = torch.backends.cuda if device.type == "cuda" else torch.backends.mkldnn
    # Once a backend's own switch is used, the general getter raises. Older releases of torch have only that getter.
    own = getattr(getattr(backend, "matmul", None), "fp32_precision", None)
    return torch.get_float32_matmul_precision() == "highest" if own is None else own in ("ieee", "none")


def sum_over_processes(tensor: Tensor) -> None:
    """Sum a tensor in place over `torch.distributed`, by way of a device that its backend serves: NCCL has no CPU."""
    served = [pair.partition(":")[0] for pair in torch.distributed.get_backend_config().split(",")]
    carried = (tensor if tensor.device.type in served else tensor.to(served[0])).contiguous()
    torch.distributed.all_reduce(carried)
    if carried is not tensor:
        tensor.copy_(carried)

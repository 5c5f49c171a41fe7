"""Where devices differ: float64, repeatable sums, the precision of products, and what a process group can carry."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from typing import Any

import torch
from torch import Tensor, nn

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


def all_moved(value: Any, device: torch.device) -> Any:
    """Return a value with its tensors `moved`, also those in lists and tuples at any depth. Gradients pass through."""
    if isinstance(value, Tensor):
        return moved(value, device)
    if not isinstance(value, list | tuple):
        return value
    items = [all_moved(item, device) for item in value]
    return type(value)(*items) if hasattr(value, "_fields") else type(value)(items)


@contextmanager
def with_float64(module: nn.Module) -> Iterator[None]:
    """Move a module to the CPU for a while, if its device lacks the float64 that fits and statistics need."""
    home = next(module.parameters()).device
    if has_float64(home):
        yield
        return
    module.cpu()
    try:
        yield
    finally:
        module.to(home)


def widest_dtype(device: torch.device | str | None) -> torch.dtype:
    """Return float64, or float32 on a device that lacks it. None stands for torch's default device."""
    device = torch.get_default_device() if device is None else torch.device(device)
    return torch.float64 if has_float64(device) else torch.float32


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


def product_dtype(dtype: torch.dtype, device: torch.device) -> torch.dtype:
    """Return the dtype for matrix products on which a conservation law rests, for states of `dtype`.

    TF32 keeps only three digits of a float32 product, so under that mode such products are taken in float64.
    """
    if dtype != torch.float32 or torch.compiler.is_compiling():  # dynamo cannot read the backends' switches
        return dtype
    return dtype if float32_products_are_exact(device) else widest_dtype(device)


def computed_in(exact: torch.dtype, dtype: torch.dtype, function: Callable[..., Tensor]) -> Callable[..., Tensor]:
    """Return a function of states in `dtype`, from one that takes its states in the `exact` dtype."""
    if exact == dtype:
        return function
    return lambda states, *others: function(states.to(exact), *others).to(dtype)


def sum_over_processes(tensor: Tensor) -> None:
    """Sum a tensor in place over `torch.distributed`, by way of a device that its backend serves: NCCL has no CPU."""
    served = [pair.partition(":")[0] for pair in torch.distributed.get_backend_config().split(",")]
    carried = (tensor if tensor.device.type in served else tensor.to(served[0])).contiguous()
    torch.distributed.all_reduce(carried)
    if carried is not tensor:
        tensor.copy_(carried)

"""Refusing work that cannot fit in memory, before it starts."""

import os
from contextlib import suppress
from functools import cache
from pathlib import Path

import torch

from torch_spopinf.errors import SPOpInfError


def require_memory(size: float, work: str, remedy: str, device: torch.device | None = None) -> None:
    """Raise if `size` bytes exceed all the memory of `device` (default: the host)."""
    on_gpu = device is not None and device.type == "cuda"
    capacity = torch.cuda.get_device_properties(device).total_memory if on_gpu else _host_memory()
    if size > capacity:
        raise SPOpInfError(f"{work} needs about {size / 1e9:,.1f} GB of memory, of {capacity / 1e9:,.1f} GB. {remedy}")


@cache
def _host_memory() -> float:
    capacity = 1e12  # where the system does not say, refuse only the absurd
    with suppress(AttributeError, ValueError, OSError):
        capacity = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    with suppress(ValueError, OSError):  # a container may allow less than the machine has
        capacity = min(capacity, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return capacity

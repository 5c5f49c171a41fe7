"""Refusing work that cannot fit in memory, before it starts."""

import math
import os
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path, PurePosixPath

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
    return min([capacity, *_cgroup_limits(), *_slurm_limits()])


def _cgroup_limits() -> Iterator[int]:
    """Yield the limits of this process's control groups, in either version, and of all the groups above them."""
    groups = [("", "/"), ("memory", "/")]  # a container sees its own group as the root
    with suppress(OSError, ValueError):
        lines = [line.split(":", 2) for line in Path("/proc/self/cgroup").read_text().splitlines()]
        groups += [(controllers, group) for _, controllers, group in lines]
    for controllers, group in groups:
        if controllers and "memory" not in controllers.split(","):
            continue
        name = "memory.limit_in_bytes" if controllers else "memory.max"
        own = PurePosixPath(group.lstrip("/"))
        for folder in (own, *own.parents):
            with suppress(OSError, ValueError):  # a group without a limit says "max"
                yield int(Path("/sys/fs/cgroup", controllers, folder, name).read_text())


def _slurm_limits() -> Iterator[int]:
    """Yield what Slurm granted on this node, which some clusters enforce with no control group. Zero means all."""
    for factors in (["SLURM_MEM_PER_NODE"], ["SLURM_MEM_PER_CPU", "SLURM_CPUS_ON_NODE"]):
        with suppress(KeyError, ValueError):
            if (megabytes := math.prod(int(os.environ[name]) for name in factors)) > 0:
                yield megabytes << 20

"""Refusing work that cannot fit in memory, before it starts."""

import math
import mmap
import os
import sys
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path, PurePosixPath

import torch

from torch_spopinf.errors import SPOpInfError, option


def require_memory(size: float, work: str, remedy: str, device: torch.device | None = None) -> None:
    """Raise if `size` bytes exceed all the memory of `device` (default: the host), or what `ulimit` leaves of it."""
    on_gpu = device is not None and device.type == "cuda"
    capacity, whose = torch.cuda.get_device_properties(device).total_memory if on_gpu else _host_memory(), ""
    if not on_gpu and (left := min(_left_by_ulimit(), default=capacity)) < capacity:
        capacity, whose = left, " that ulimit leaves"
    if size > capacity:
        raise SPOpInfError(
            f"{work} needs about {size / 1e9:,.1f} GB of memory, of {capacity / 1e9:,.1f} GB{whose}. {remedy}"
        )


def require_room_for_members(size: float, device: torch.device) -> None:
    """The same for what the members of an ensemble each hold before their first step."""
    require_memory(size, "This ensemble, with each member's past,", f"Use fewer {option('members')} at a time.", device)


def _left_by_ulimit() -> Iterator[int]:
    """Yield what `ulimit -v` and `-d` leave. They count all that is mapped, and torch alone maps much."""
    if sys.platform != "linux":  # the others do not enforce them
        return
    import resource

    for kind, column in ((resource.RLIMIT_AS, 0), (resource.RLIMIT_DATA, 5)):
        if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
            pages = 0
            with suppress(OSError):
                pages = int(Path("/proc/self/statm").read_text().split()[column])
            yield max(limit - pages * mmap.PAGESIZE, 0)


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

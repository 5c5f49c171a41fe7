"""Timing contenders in turn, so that a drift in the machine's speed hits them alike."""

import resource
import statistics
import sys
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor

import torch_spopinf as sp

DT = 0.005
PAUSE = 0.25  # OpenBLAS, OpenMP and XLA threads spin for a while after their work, which would slow the next contender
HEADER = ["Work", "Against", "Ours", "Theirs", "Ratio", "Target", "First call: ours, theirs", "Answers differ by"]


@dataclass(frozen=True)
class Settings:
    device: torch.device
    quick: bool

    def size(self, full: int, quick: int) -> int:
        return quick if self.quick else full


class Timing(NamedTuple):
    first: float
    warm: float  # the median
    value: Any


def race(settings: Settings, contenders: dict[str, Callable[[], Any]], rounds: int = 7) -> dict[str, Timing]:
    """Call each contender once cold, then in interleaved rounds. One that takes over three seconds gets two rounds."""
    times: dict[str, list[float]] = {name: [] for name in contenders}
    values = {}
    for done in range(1 + settings.size(rounds, 1)):
        for name, contender in contenders.items():
            if done <= 2 or times[name][-1] < 3:
                time.sleep(0 if settings.quick else PAUSE)
                if done and times[name][-1] < 0.5:
                    contender()  # the pause has put the cores to sleep and the last contender has emptied the caches
                seconds, values[name] = timed(settings, contender)
                times[name].append(seconds)
    return {name: Timing(first, statistics.median(warm), values[name]) for name, (first, *warm) in times.items()}


def timed(settings: Settings, work: Callable[[], Any]) -> tuple[float, Any]:
    start = time.perf_counter()
    value = work()
    if settings.device.type != "cpu":
        torch.accelerator.synchronize(settings.device)
    return time.perf_counter() - start, value


def compare(work: str, peer: str, ours: Timing, theirs: Timing, target: float | None, difference: float) -> list[str]:
    """Return one row under `HEADER`, after checking that the answers agree."""
    if not difference < 1e-5:
        raise AssertionError(f"{work}: our answer differs from that of {peer} by {difference:.1e}.")
    ratio = theirs.warm / ours.warm
    verdict = "–" if target is None else f"{target:g}×" + ("" if ratio >= target else ", **missed**")
    firsts = f"{duration(ours.first)}, {duration(theirs.first)}"
    return [
        work,
        peer,
        duration(ours.warm),
        duration(theirs.warm),
        f"{ratio:,.{1 if ratio >= 2 else 2}f}×",
        verdict,
        firsts,
        f"{difference:.0e}",
    ]


def duration(seconds: float) -> str:
    return f"{seconds:.3g} s" if seconds >= 0.9995 else f"{1e3 * seconds:.3g} ms"


def relative_difference(ours: Any, theirs: Any) -> float:
    ours, theirs = (torch.as_tensor(value).detach().cpu() for value in (ours, theirs))
    return float((ours - theirs).norm() / theirs.norm())


def lorenz96_record(dim: int, transitions: int) -> Tensor:
    return sp.systems.lorenz96(dim).sample(seed=0, duration=10 + transitions * DT, transient=10)


def coefficients(layer: sp.SPOpInfLayer) -> Tensor:
    """Return one row an equation: constant, linear, then products in the order 00, 01, ..., 11, ..."""
    j, k = torch.triu_indices(layer.dim, layer.dim)
    return torch.cat([layer.constant[:, None], layer.linear, layer.quadratic[:, j, k]], dim=1).detach().cpu()


def peak_memory() -> int:
    """Return the most bytes that this process has held. Linux's ``ru_maxrss`` would count its parent's peak too."""
    if sys.platform != "linux":
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    line = next(line for line in Path("/proc/self/status").read_text().splitlines() if line.startswith("VmHWM"))
    return 1024 * int(line.split()[1])

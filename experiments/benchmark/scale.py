"""Large problems, the moment pass's efficiency, and start-up times."""

import multiprocessing
import statistics
import subprocess
import sys
import tempfile
import threading
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
import torch

import torch_spopinf as sp
from experiments.benchmark.fits import fit
from experiments.benchmark.timing import DT, Settings, duration, lorenz96_record, peak_memory, race, timed
from experiments.reporting import markdown_table


def many_modes(settings: Settings) -> str:
    """Each fit has a process of its own, whose peak memory includes torch and the data."""
    rows = [[scheme, *_apart(settings, _fit_many_modes, scheme)] for scheme in ("euler", "midpoint")]
    rows = [[scheme, duration(seconds), *rest] for scheme, seconds, *rest in rows]
    return markdown_table(["Scheme", "Time", "Peak memory", "Converged", "Constraint residual"], rows)


def long_records(settings: Settings) -> str:
    """Anonymous memory is what the process holds beyond the mapping. It is read from /proc, so this needs Linux."""
    total, system, rows = settings.size(10_000_000, 40_000), sp.systems.lorenz96(10), []
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "record.npy")
        record, state = np.lib.format.open_memmap(path, "w+", float, (total, 10)), lorenz96_record(10, 2)[-1]
        for seed, part in enumerate(np.split(record, 20)):
            states = system.model.simulate(state, len(part), DT, seed=seed)
            part[:], state = states[1:].numpy(), states[-1]
        record.flush()
        for count in (total // 10, total // 2, total):
            seconds, extra = _apart(settings, _fit_mapped, path, count)
            rows.append([f"{count:,}", duration(seconds), f"{1e9 * seconds / count:.0f} ns", f"{extra / 1e6:.0f} MB"])
    return markdown_table(["Snapshots", "Time", "Per snapshot", "Memory beyond the mapping"], rows)


def hard_problems(settings: Settings) -> str:
    """POD coefficients of the quasi-geostrophic flow, which the first run simulates and caches."""
    from experiments.paper import gyres

    flow, rows = gyres.load_gyres(quick=settings.quick), []
    few = flow.training(settings.size(30, 6)).to(settings.device)
    first = torch.linspace(0, len(few) - 2, settings.size(400, 30)).round().long()
    pairs = sp.Transitions(few[first], few[first + 1], gyres.DT)
    many = flow.coefficients[:, : settings.size(64, 16)].to(settings.device)
    for name, dim, data in (("400 pairs", few.shape[1], (pairs,)), ("All snapshots", many.shape[1], (many, gyres.DT))):
        layer = sp.SPOpInfLayer(dim, device=settings.device)
        seconds, result = timed(settings, lambda: layer.fit(*data))  # noqa: B023 (called at once)
        facts = [str(result.converged), result.iterations, result.solver, f"{result.constraint_residual:.0e}"]
        rows.append([f"{name}, r = {dim}", duration(seconds), *facts])
    return markdown_table(["Data", "Time", "Converged", "Iterations", "Solver", "Constraint residual"], rows)


def moment_rate(settings: Settings) -> str:
    """The pass's time is what more snapshots add, input checks included. It counts N p (p + 1) operations."""
    size = settings.size(3000, 100)
    matrix, rows = torch.ones(size, size, dtype=torch.float64, device=settings.device), []
    for dim, count in [(8, 20_000)] if settings.quick else [(30, 200_000), (50, 60_000), (64, 30_000)]:
        x, width = lorenz96_record(dim, count).to(settings.device), (dim + 1) * (dim + 2) // 2
        contenders = {
            "product": lambda: matrix @ matrix,
            "short": lambda x=x, count=count: fit(x[: count // 5 + 1], constraint=None),
            "long": lambda x=x: fit(x, constraint=None),
        }
        product, short, long = (timing.warm for timing in race(settings, contenders, rounds=5).values())
        peak, rate = 2 * size**3 / product, 0.8 * count * width * (width + 1) / (long - short)
        rows.append([dim, f"{rate / 1e9:.0f}", f"{peak / 1e9:.0f}", f"{rate / peak:.0%}"])
    return markdown_table(["r", "Moment pass, GFLOP/s", "Matrix product, GFLOP/s", "Share"], rows)


def start_up(settings: Settings) -> str:
    """Medians over fresh processes."""

    def after_torch(statement: str) -> float:
        program = f"import time, torch; t = time.perf_counter(); {statement}; print(time.perf_counter() - t)"
        return float(subprocess.run([sys.executable, "-c", program], check=True, capture_output=True).stdout)

    def whole(*arguments: str) -> float:
        return timed(settings, lambda: subprocess.run([sys.executable, *arguments], check=True, capture_output=True))[0]

    first_path = "import torch_spopinf as sp; sp.SPOpInfLayer(3).simulate([0.0] * 3, 10, 0.1)"
    cases = {
        "`spopinf --help`, whole process": lambda: whole("-m", "torch_spopinf", "--help"),
        "`import torch_spopinf`, after torch": lambda: after_torch("import torch_spopinf"),
        "The same, and first use of `SPOpInfLayer`": lambda: after_torch("from torch_spopinf import SPOpInfLayer"),
        "The same, and a first `simulate` with the kernel cached": lambda: after_torch(first_path),
        "`import torch`, whole process": lambda: whole("-c", "import torch"),
    }
    rows = [
        [name, duration(statistics.median(case() for _ in range(settings.size(5, 1))))]
        for name, case in list(cases.items())[: settings.size(5, 2)]
    ]
    return markdown_table(["Start-up", "Time"], rows)


def _apart(settings: Settings, work: Callable[..., Any], *arguments: Any) -> Any:
    if settings.quick:
        return work(settings, *arguments)
    # A spawned process would report this one's peak memory as its own.
    with ProcessPoolExecutor(1, multiprocessing.get_context("forkserver")) as pool:
        return pool.submit(work, settings, *arguments).result()


def _fit_many_modes(settings: Settings, scheme: str) -> list[Any]:
    warnings.simplefilter("ignore", sp.SPOpInfWarning)
    x = lorenz96_record(settings.size(100, 16), settings.size(60_000, 2000)).to(settings.device)
    layer = sp.SPOpInfLayer(x.shape[1], device=settings.device)
    seconds, result = timed(settings, lambda: layer.fit(x, DT, scheme=scheme))
    peak = peak_memory()
    return [seconds, f"{peak / 1e9:.2f} GB", str(result.converged), f"{result.constraint_residual:.0e}"]


def _fit_mapped(settings: Settings, path: Path, count: int) -> tuple[float, float]:
    def anonymous() -> float:
        return 1024 * float(Path("/proc/self/status").read_text().split("RssAnon:")[1].split()[0])

    def watch() -> None:
        while not finished.is_set():
            samples.append(anonymous())
            time.sleep(0.02)

    warnings.simplefilter("ignore", sp.SPOpInfWarning)
    layer, record = sp.SPOpInfLayer(10), np.load(path, mmap_mode="r")
    samples, finished = [anonymous()], threading.Event()
    threading.Thread(target=watch, daemon=True).start()
    seconds, _ = timed(settings, lambda: layer.fit(record[:count], DT))
    finished.set()
    return seconds, max(samples) - samples[0]

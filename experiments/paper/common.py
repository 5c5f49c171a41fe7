"""The paper's two estimators, and the command line that its experiments share."""

import argparse
import statistics
import time
import warnings
from collections.abc import Callable, Iterable
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

import torch_spopinf as sp
from experiments.reporting import number, output_folder, write_report

METHODS = ("OpInf", "SPOpInf")
TRUTH_STYLE = {"color": "0.15", "label": "truth"}
MODEL_STYLE = {"color": "tab:blue", "label": "SPOpInf", "linestyle": "--"}


def five_systems(quick: bool) -> list[sp.systems.System]:
    """Return the systems of Setting I, with short records if `quick`."""
    catalogue = sp.systems.dyad, sp.systems.burgers_hopf, sp.systems.lorenz84, sp.systems.lorenz96
    systems = [make() for make in (*catalogue, sp.systems.charney_devore)]
    if quick:
        return [replace(system, duration=system.duration / 10, transient=system.transient / 10) for system in systems]
    return systems


def seeds(quick: bool) -> range:
    return range(2 if quick else 8)


def fit(
    data: Any,
    dt: float | None,
    dim: int,
    constraint: Any,
    forcing: Tensor | None = None,
    *,
    support: Any = None,
    **options: Any,
) -> sp.SPOpInfLayer:
    """Return the paper's fit: forward differences, a known forcing and Γ = 1e-8. With no constraint it is OpInf."""
    layer = sp.SPOpInfLayer(dim, constraint=constraint, constant=False, known_drift=forcing, support=support)
    with warnings.catch_warnings():  # the advice to leave the paper's estimator; its weaknesses are what we measure
        warnings.filterwarnings("ignore", '.*(scheme="midpoint"|observation_noise=True)', sp.SPOpInfWarning)
        layer.fit(data, dt, **{"scheme": "euler", "ridge": 1e-8, **options})
    return layer


def fit_system(system: sp.systems.System, record: Tensor, method: str = "SPOpInf", every: int = 1) -> sp.SPOpInfLayer:
    """Fit one of the `METHODS` to one in `every` snapshots of a system's record."""
    constraint = system.constraint if method == "SPOpInf" else None
    return fit(record[::every], system.dt * every, system.dim, constraint, system.forcing)


def simulate(model: sp.SPOpInfLayer, *arguments: Any, **options: Any) -> Tensor:
    """Simulate without the warning about divergence, which the tables count."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*diverged", sp.SPOpInfWarning)
        return model.simulate(*arguments, **options)


def errors(system: sp.systems.System, model: sp.SPOpInfLayer) -> Tensor:
    """Return (e_B, e_C, e_G, e_σ)."""
    return torch.tensor(sp.analysis.operator_errors(model, system.model), dtype=torch.float64, device="cpu")


def beside(ours: Any, paper: Any) -> str:
    """Return our figure followed by the paper's in parentheses."""
    ours, paper = (cell if isinstance(cell, str) else number(cell) for cell in (ours, paper))
    return f"{ours} ({paper})"


def median_and_range(values: Iterable[float]) -> str:
    values = list(values)
    if len(values) < 2:
        return f"{values[0]:.2f}" if values else "–"
    return f"{statistics.median(values):.2f} [{min(values):.2f}, {max(values):.2f}]"


def results_folder(quick: bool) -> Path:
    return output_folder("paper", "quick") if quick else output_folder("paper")


def save(figure: Any, name: str, quick: bool) -> None:
    figure.savefig(results_folder(quick) / f"{name}.png", dpi=30 if quick else 100)


def run(description: str | None, experiments: dict[str, Callable[..., dict[str, str]]]) -> None:
    """Parse the command line, run the `experiments`, and write the tables that each returns."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--quick", action="store_true", help="small sizes, to check that the script runs")
    if "quasi_geostrophic" in experiments:
        parser.add_argument("--grid", type=int, nargs=2, metavar=("NX", "NY"), help="default 129 257; paper 257 513")
    arguments = parser.parse_args()
    for name, experiment in experiments.items():
        options = {"grid": tuple(arguments.grid)} if name == "quasi_geostrophic" and arguments.grid else {}
        start, path = time.process_time(), results_folder(arguments.quick) / f"{name}.md"
        write_report(path, experiment(arguments.quick, **options))
        print(f"Wrote {path} and its figures in {time.process_time() - start:.0f} s of CPU time.\n", flush=True)

"""Past the paper's limits: coarse sampling, observation noise, sparsity, error bars and screening.

Each figure is a mean over seeds, beside the paper's estimator on the same data. As in the paper, the forcing is known.
"""

import argparse
import statistics
import warnings
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

import torch_spopinf as sp
from experiments.reporting import markdown_table, output_folder, write_report
from torch_spopinf import systems
from torch_spopinf.analysis import operator_errors

Table = tuple[list[str], list[list[Any]]]
FALSE_ROWS = [(1, 3, 5), (2, 3, 4)]  # Charney-DeVore's x2 x4 x6 and x3 x4 x5


def fit(system: systems.System, x: Tensor, dt: float | None = None, **options: Any) -> tuple[Any, sp.FitResult]:
    layer = sp.SPOpInfLayer(system.dim, system.constraint, constant=False, known_drift=system.forcing)
    return layer, layer.fit(x, dt or system.dt, **options)


def record(system: systems.System, seed: int, quick: bool, duration: float | None = None, **options: Any) -> Tensor:
    duration = system.transient + 60 if quick else duration
    return system.sample(seed, duration=duration, **options)


def averaged(measure: Callable[[int], list[float]], seeds: int) -> list[float]:
    return [statistics.fmean(column) for column in zip(*map(measure, range(seeds)), strict=True)]


def coarse_sampling(quick: bool) -> Table:
    """Records integrated at a step of 5e-5 and sampled at 0.1."""
    rows = []
    for system, duration in ((systems.lorenz84(), 2000), (systems.lorenz96(), 1000)):

        def measure(seed: int, system: systems.System = system, duration: float = duration) -> list[float]:
            x = record(system, seed, quick, duration, dt=0.1, substeps=100 if quick else 2000, method="rk4")
            fits = [fit(system, x, 0.1, scheme=scheme)[0] for scheme in ("euler", "midpoint", "flow")]
            errors = [operator_errors(layer, system.model) for layer in fits]
            return [error.quadratic for error in errors] + [error.sigma for error in errors]

        rows.append([system.name, *averaged(measure, 1 if quick else 8)])
    return ["System", *(f"{e}, {fit}" for e in ("e_B", "e_σ") for fit in ("paper", "midpoint", "flow"))], rows


def observation_noise(quick: bool) -> Table:
    """White measurement noise of 1% of each state's standard deviation."""
    rows = []
    for system, duration in ((systems.lorenz84(), 1000), (systems.lorenz96(), None), (systems.charney_devore(), None)):

        def measure(seed: int, system: systems.System = system, duration: float | None = duration) -> list[float]:
            clean = record(system, seed, quick, duration)
            level, generator = 0.01 * clean.std(0), torch.Generator().manual_seed(1000 + seed)
            x = clean + level * torch.randn(clean.shape, generator=generator, dtype=clean.dtype)
            corrected, result = fit(system, x, observation_noise=True)
            ideal, paper, ours = (
                operator_errors(layer, system.model) for layer in (fit(system, clean)[0], fit(system, x)[0], corrected)
            )
            level_error = float((result.observation_sigma / level - 1).abs().max())
            return [paper.sigma, ours.sigma, level_error, ideal.quadratic, paper.quadratic, ours.quadratic]

        rows.append([system.name, *averaged(measure, 1 if quick else 8)])
    return [
        "System",
        "e_σ, paper",
        "e_σ, ours",
        "Worst error of the level",
        "e_B, no noise",
        "e_B, paper",
        "e_B, ours",
    ], rows


def sparsity(quick: bool) -> Table:
    """The paper's training records."""
    rows, seeds = [], 1 if quick else 8
    for make in (systems.dyad, systems.burgers_hopf, systems.lorenz84, systems.lorenz96, systems.charney_devore):

        def measure(seed: int, system: systems.System = make()) -> list[float]:  # noqa: B008 (binds this system)
            x, truth = record(system, seed, quick), system.model
            dense, sparse = fit(system, x)[0], fit(system, x, sparse=True)[0]
            exact = all(
                (getattr(sparse, name) != 0).equal(getattr(truth, name) != 0) for name in ("quadratic", "linear")
            )
            return [operator_errors(dense, truth).quadratic, operator_errors(sparse, truth).quadratic, exact]

        dense, sparse, exact = averaged(measure, seeds)
        rows.append([make().name, dense, sparse, dense / sparse, f"{round(exact * seeds)} of {seeds}"])
    return ["System", "e_B, paper", "e_B, sparse", "Factor", "Exact support"], rows


def coverage(quick: bool) -> Table:
    """The share of true values within 1.96 standard errors, over 100 records of 100 time units."""
    rows = []
    for system in (systems.dyad(), systems.lorenz84(), systems.lorenz96()):

        def measure(seed: int, system: systems.System = system) -> list[float]:
            layer, result = fit(system, record(system, seed, quick, system.transient + 100))
            shares = []
            for name in ("quadratic", "linear", "sigma"):
                error, stderr = (getattr(layer, name) - getattr(system.model, name)).abs(), getattr(result.stderr, name)
                shares.append(float((error <= 1.96 * stderr)[stderr > 0].double().mean()))
            return shares

        rows.append([system.name, *averaged(measure, 3 if quick else 100)])
    return ["System", "Quadratic", "Linear", "σ"], rows


def screening(quick: bool) -> Table:
    """At a false-alarm rate of 1%. The paper's measure counts as right if the false rows rank first and second."""
    cdv, lorenz = systems.charney_devore(), systems.lorenz96()
    tries, clean_tries = (1, 2) if quick else (20, 1000)

    def screen(system: systems.System, x: Tensor, **options: Any) -> Any:
        return sp.screen_constraints(x, system.dt, constant=False, known_drift=system.forcing, **options)

    found = ranked = 0
    for seed in range(tries):
        outcome = screen(cdv, record(cdv, seed, quick, members=4))
        residuals = outcome.ensemble_residuals
        found += outcome.violated == FALSE_ROWS
        ranked += sorted(sorted(residuals, key=residuals.__getitem__)[-2:]) == FALSE_ROWS
    alarms = {0.01: 0, 0.1: 0}
    for seed in range(clean_tries):
        x = record(lorenz, seed, quick, lorenz.transient + 100)
        for rate in alarms:
            alarms[rate] += bool(screen(lorenz, x, false_alarm=rate).violated)
    return ["Test", "Count", "Tries"], [
        ["Charney–DeVore, four trajectories: exactly the two false rows", found, tries],
        ["The same, by the paper's averaged residuals", ranked, tries],
        *(
            [f"Lorenz-96: any false alarm, at a stated {rate:.0%}", count, clean_tries]
            for rate, count in alarms.items()
        ),
    ]


STUDIES = {study.__name__: study for study in (coarse_sampling, observation_noise, sparsity, coverage, screening)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=STUDIES, default=list(STUDIES), help="the studies to run")
    parser.add_argument("--quick", action="store_true", help="short records and few seeds, to see that it runs")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", sp.SPOpInfWarning)  # the paper's estimator is run where it is known to be poor
    folder = output_folder("beyond", *["quick"] * arguments.quick)
    with torch.no_grad():
        for name in arguments.only:
            table = markdown_table(*STUDIES[name](arguments.quick))
            write_report(folder / f"{name}.md", {name.replace("_", " "): f"{STUDIES[name].__doc__}\n\n{table}"})


if __name__ == "__main__":
    main()

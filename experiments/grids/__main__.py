"""Stencils on coarse Kuramoto–Sivashinsky, on two-scale Lorenz-96, and on a falling film in two dimensions."""

import argparse
import math
import statistics
import time
import warnings
from collections.abc import Callable
from typing import Any

import torch
from lightning.pytorch import Trainer, seed_everything
from torch import Tensor

import torch_spopinf as sp
from experiments.grids import systems
from experiments.hybrid.systems import two_scale_record
from experiments.reporting import markdown_table, output_folder, write_report
from experiments.skill.polynomial import Polynomial
from torch_spopinf.analysis import energy_score, wavenumber_spectrum
from torch_spopinf.training import ClosureModule, TrajectoryDataModule

DT, VALID, STARTS, MEMBERS = 0.25, 0.4, 40, 8
Runner = Callable[[Tensor, int], Tensor]  # from states (n, r) and a number of steps to paths


def valid_time(run: Runner, test: Tensor, steps: int = 160) -> float:
    """Return the median time until the error reaches 0.4 of the field's spread."""
    starts = torch.linspace(0, len(test) - steps - 1, STARTS).long()
    outcomes = test[starts + torch.arange(steps + 1)[:, None]]
    errors = (run(test[starts], steps) - outcomes).square().mean(-1).sqrt() / test.std()
    return DT * float((errors < VALID).cumprod(0).sum(0).median())


def runners(model: Any) -> tuple[Runner, Runner]:
    """Return the mean of an ensemble, and one member."""
    return (
        lambda starts, steps: model.forecast(starts[None], steps, MEMBERS, seed=0).mean(2),
        lambda starts, steps: model.forecast(starts[None], steps, 1, seed=0)[:, :, 0],
    )


def long_run(run: Runner, test: Tensor, quick: bool) -> Tensor:
    return run(test[:: len(test) // 4], 100 if quick else 2000)[50 if quick else 400 :]


def measures(mean: Runner, member: Runner, test: Tensor, quick: bool) -> list[float]:
    steps = 20 if quick else 160
    return [
        valid_time(mean, test, steps),
        valid_time(member, test, steps),
        float(long_run(member, test, quick).var() / test.var()),
    ]


def trained(layer: sp.StencilLayer, x: Tensor, seed: int, quick: bool) -> sp.HybridSDE:
    seed_everything(seed, verbose=False)
    model = sp.HybridSDE(layer, sp.ConvClosure(layer.lattice, conserve_mass=True))
    quiet = dict.fromkeys(["logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary"], False)
    with torch.enable_grad():
        Trainer(max_steps=2 if quick else 400, **quiet).fit(
            ClosureModule(model), TrajectoryDataModule(x, DT, seed=seed)
        )
    return model


def kuramoto(quick: bool, networks: bool = False) -> str:
    """Each seed has a record of its own. The models are verified on other records, of 32 sites and of 128."""
    rows: dict[str, list[list[float]]] = {}
    snapshots, lattice = 200 if quick else 2000, sp.Lattice(32)
    for seed in range(1 if quick else 3):
        x = systems.coarse_kuramoto(64, snapshots, seed)
        tests = [systems.coarse_kuramoto(length, snapshots, 10 + seed) for length in (64, 256)]
        models = {"`autofit`": (chosen := sp.autofit(x, DT, lattice=lattice, seed=seed))}
        print(chosen.notes.splitlines()[0], flush=True)
        if networks:
            models = {
                "`autofit`'s stencil with a `ConvClosure`": trained(chosen, x, seed, quick),
                "A `ConvClosure` alone": trained(sp.StencilLayer(lattice, 0, conserve_mass=True), x, seed, quick),
            }
        for name, model in models.items():
            parts = [measures(*runners(model.on(sp.Lattice(test.shape[1]))), test, quick) for test in tests]
            rows.setdefault(name, []).append([*parts[0], *parts[1]])
            print(name, rows[name][-1], model.notes.splitlines()[-3:] if networks else "", flush=True)

        def own(starts: Tensor, steps: int) -> Tensor:
            return torch.from_numpy(systems.kuramoto(starts.numpy(), 2 * starts.shape[1], steps, DT))

        if not networks:
            figures = [value for test in tests for value in measures(own, own, test, quick)]
            rows.setdefault("The true equation, spectral", []).append(figures)
    header = ["Model", "Valid time, mean", "One member", "Variance", "On 128 sites: mean", "One member", "Variance"]
    return markdown_table(header, [[name, *map(_span, zip(*seeds, strict=True))] for name, seeds in rows.items()])


def _span(values: tuple[float, ...]) -> str:
    return f"{min(values):.2f}–{max(values):.2f}" if all(map(math.isfinite, values)) else "diverges"


def networks(quick: bool) -> str:
    """The same, after 400 steps of default training."""
    return kuramoto(quick, networks=True)


def lorenz96(quick: bool) -> str:
    """Twenty time units of the 36 slow variables, and 100 forecasts of the next twenty, or of a run on 144 sites.

    The search for a dense memory of 36 states takes so long that only the first seed has one.
    """
    dt, leads, duration, rows = 0.005, [4, 8] if quick else [20, 40, 100, 200], 2.0 if quick else 20.0, []
    for seed in range(1 if quick else 3):
        x, test = two_scale_record(2 * duration, dt, seed, 36).chunk(2)
        wide, stencil = (
            two_scale_record(duration, dt, seed, 144),
            sp.autofit(x, dt, lattice=sp.Lattice(36), closure="memory", seed=seed),
        )
        cases = [
            ("Stencil with memory", stencil, test),
            ("Cubic and AR(1)", cubic := Polynomial.fit(x, dt), test),
            ("Stencil with memory, 144 sites", stencil.on(sp.Lattice(144)), wide),
            ("Cubic and AR(1), 144 sites", cubic, wide),
            *([] if quick or seed else [("Dense memory", sp.autofit(x, dt, closure="memory", seed=seed), test)]),
        ]
        rows += [[seed, name, *_scores(model, record, leads)] for name, model, record in cases]
        print(stencil.notes.splitlines()[0], *rows[-len(cases) :], sep="\n", flush=True)
    return markdown_table(["Seed", "Model", "Energy score", "Spread over error", "Variance"], rows)


def _scores(model: Any, test: Tensor, leads: list[int]) -> list[float]:
    def forecast(history: Tensor, leads: list[int], members: int) -> Tensor:
        if isinstance(model, Polynomial):
            return model.forecast(history, leads, members, 0)
        return model.forecast(history, max(leads), members, seed=0)[leads]

    starts = torch.linspace(70, len(test) - max(leads) - 1, 100).long()
    history, outcomes = test[starts + torch.arange(-70, 1)[:, None]], test[starts + torch.tensor(leads)[:, None]]
    ensembles = forecast(history, leads, 16)
    spread = (ensembles.var(2).mean((1, 2)) * 17 / 16 / (ensembles.mean(2) - outcomes).square().mean((1, 2))).sqrt()
    variance = forecast(history[:, ::25], list(range(5 * leads[-1], 50 * leads[-1], leads[0])), 1).var() / test.var()
    score = energy_score(ensembles, outcomes).mean(1).log().mean().exp()
    return [float(score), statistics.geometric_mean(spread.tolist()), float(variance)]


def film(quick: bool) -> str:
    """The spectra are the variance in four bands of wavenumber, over the data's."""
    length, snapshots = (16, 120) if quick else (48, 1000)
    x, test, lattice = (
        *(systems.coarse_film(length, snapshots, seed) for seed in (0, 10)),
        sp.Lattice([length // 2] * 2),
    )

    def own(starts: Tensor, steps: int) -> Tensor:
        return torch.from_numpy(systems.kuramoto_2d(lattice.fields(starts)[:, 0].numpy(), length, steps, DT)).flatten(
            -2
        )

    began, model = time.process_time(), sp.autofit(x, DT, lattice=lattice)
    print(model.notes, f"\n{time.process_time() - began:.0f} s", flush=True)
    rows = []
    for name, (mean, member) in {"`autofit`": runners(model), "The true equation, spectral": (own, own)}.items():
        bands = [_bands(states, lattice) for states in (long_run(member, test, quick), test)]
        rows.append([name, *measures(mean, member, test, quick), *(bands[0] / bands[1]).tolist()])
    return markdown_table(
        ["Model", "Valid time, mean", "One member", "Variance", "To 1/8", "To 1/4", "To 3/8", "Beyond"], rows
    )


def _bands(states: Tensor, lattice: sp.Lattice) -> Tensor:
    waves, power = wavenumber_spectrum(states, lattice)
    return torch.zeros(4).double().index_add(0, (8 * waves - 1e-9).long().clamp(0, 3), power[:, 0])


STUDIES = {study.__name__: study for study in (kuramoto, networks, lorenz96, film)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=STUDIES, default=list(STUDIES), help="the studies to run")
    parser.add_argument("--quick", action="store_true", help="short records and one seed, to see that it runs")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", sp.SPOpInfWarning)  # autofit repeats them in its notes
    with torch.no_grad():
        for name in arguments.only:
            path = output_folder("grids", *["quick"] * arguments.quick) / f"{name}.md"
            write_report(path, {name: f"{STUDIES[name].__doc__}\n\n{STUDIES[name](arguments.quick)}"})

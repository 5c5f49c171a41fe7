"""Closures of Kolmogorov flow: each is fitted to 2,000 snapshots, and forecasts the 1,000 that follow."""

import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import torch
from lightning.pytorch import Trainer, seed_everything
from torch import Tensor

import torch_spopinf as sp
from experiments.reporting import output_folder
from experiments.turbulence import rivals
from torch_spopinf.analysis import energy_score, kinetic_energy_spectrum, time_to_correlation
from torch_spopinf.training import ClosureModule, TrajectoryDataModule

DT, MEMBERS = 0.05, 4
FLOWS = {"24": (24, 0.002), "32": (32, 0.001)}  # the points along each axis, and the viscosity


class Case(NamedTuple):
    """A record of filtered vorticity as flat states, the coarse solver of its flow, and the sizes of the test."""

    fitted: Tensor
    unseen: Tensor
    lattice: sp.Lattice
    solver: rivals.Drift
    seed: int
    leads: tuple[int, ...] = (5, 20, 40)
    starts: int = 40
    long_run: int = 1500
    training_steps: int = 1000


def case_of(name: str, seed: int, quick: bool = False) -> Case:
    """The full model takes most of a minute, so its record is kept on disk."""
    side, viscosity = FLOWS[name]
    if quick:
        flow = sp.systems.KolmogorovFlow(16, viscosity=0.05, wavenumber=2)
        x = flow.solve(9.0, DT, coarse=8, spin_up=1.0, seed=seed).flatten(1)
        return Case(x[:120], x[120:], sp.Lattice((8, 8)), flow.coarse_solver, seed, (1, 2, 4), 3, 50, 3)
    flow = sp.systems.KolmogorovFlow(viscosity=viscosity)
    path = output_folder("turbulence") / f"flow_{name}_{seed}.pt"
    if not path.exists():
        torch.save(flow.solve(150.0, DT, coarse=side, seed=seed), path)
    x = torch.load(path).flatten(1)
    return Case(x[:2000], x[2000:], sp.Lattice((side, side)), flow.coarse_solver, seed)


def forecast_scores(model: Any, case: Case) -> dict[str, float]:
    """Return the energy score for each site and the spread over the error, at each lead."""
    history, starts = _histories(model, case, max(case.leads), case.starts)
    is_noisy = bool(getattr(model, "layer", model).sigma.any())
    ensembles = model.forecast(history, max(case.leads), MEMBERS if is_noisy else 1, seed=0)[list(case.leads)]
    ensembles = ensembles.expand(-1, -1, MEMBERS, -1)
    outcomes = case.unseen[starts + torch.tensor(case.leads)[:, None]]
    scores = energy_score(ensembles, outcomes).mean(1) / case.lattice.dim**0.5
    variances = ensembles.var(2).mean((1, 2)) * (1 + 1 / MEMBERS)
    spreads = (variances / (ensembles.mean(2) - outcomes).square().mean((1, 2))).sqrt()
    found = {f"Score {lead}": float(score) for lead, score in zip(case.leads, scores, strict=True)}
    return found | {f"Spread {lead}": float(spread) for lead, spread in zip(case.leads, spreads, strict=True)}


def long_run_energy(model: Any, case: Case) -> float:
    """Return the kinetic energy of two free runs over the record's. It is NaN if one diverges."""
    history, _ = _histories(model, case, 0, 2)
    run = model.forecast(history, case.long_run, 1, seed=1, every=10)
    if not run.isfinite().all():
        return float("nan")
    settled = run[len(run) // 5 :].flatten(0, -2)
    ours, theirs = (kinetic_energy_spectrum(x, case.lattice)[1].sum() for x in (settled, case.fitted))
    return float(ours / theirs)


def correlated_time(model: Any, case: Case) -> float:
    """Return the time for which a run without noise stays correlated with the truth above 0.8."""
    steps = 4 * max(case.leads)
    history, starts = _histories(model, case, steps, case.starts // 3)
    run = model.forecast(history, steps, 1, noise=False)[:, :, 0]
    return time_to_correlation(run, case.unseen[starts + torch.arange(steps + 1)[:, None]], model.lattice, DT)


def _histories(model: Any, case: Case, ahead: int, count: int) -> tuple[Tensor, Tensor]:
    starts = torch.linspace(30, len(case.unseen) - ahead - 1, count).long()
    return case.unseen[starts + torch.arange(1 - model.history_length, 1)[:, None]], starts


def linear_stencil(case: Case) -> sp.StencilLayer:
    layer = sp.StencilLayer(case.lattice, 2, degree=1, known_drift=case.solver, noise="full")
    layer.fit(case.fitted, DT)
    return layer


def spectral(case: Case, **options: Any) -> Any:
    return sp.autofit(case.fitted, DT, lattice=case.lattice, spectral=True, closure="memory", seed=case.seed, **options)


def trained(case: Case) -> sp.HybridSDE:
    """Return the linear stencil with a `ConvClosure`, after default training."""
    layer = sp.StencilLayer(case.lattice, 2, degree=1, known_drift=case.solver, noise="full")
    model = sp.HybridSDE(layer, sp.ConvClosure(case.lattice))
    quiet = dict.fromkeys(["logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary"], False)
    with torch.enable_grad():
        trainer = Trainer(max_steps=case.training_steps, **quiet)
        trainer.fit(ClosureModule(model), TrajectoryDataModule(case.fitted, DT, seed=case.seed))
    return model


MODELS: dict[str, Callable[[Case], Any]] = {
    "none": lambda case: rivals.as_model(case.solver, case.lattice, DT),
    "smagorinsky": lambda case: rivals.smagorinsky(case.fitted, DT, case.solver, case.lattice, case.leads[1]),
    "cnn": lambda case: rivals.cnn(case.fitted, DT, case.solver, case.lattice, case.training_steps),
    "stencil": linear_stencil,
    "stencil_memory": lambda case: sp.MemoryModel(linear_stencil(case)).fit(case.fitted, DT),
    "trained": trained,
    "spectral": lambda case: spectral(case, known_drift=case.solver, features=sp.Jacobians()),
    "no_solver": spectral,
}


def measure(case: Case, names: list[str]) -> Iterator[dict[str, Any]]:
    for name in names:
        seed_everything(case.seed, verbose=False)
        began = time.process_time()
        model = MODELS[name](case)
        seconds = time.process_time() - began
        figures = forecast_scores(model, case)
        figures |= {"Energy": long_run_energy(model, case), "Correlated": correlated_time(model, case)}
        row = {"Model": name, "Seed": case.seed, **figures, "CPU seconds": seconds}
        print(row, model.notes, sep="\n", flush=True)
        yield row

"""Twin experiments, in which the truth is known: filtering with the true model, and learning one."""

import time
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

import torch_spopinf as sp
from experiments.benchmark.grids import LORENZ
from experiments.inputs.common import Study
from experiments.reporting import markdown_table, number

SPIN_UP, BURN_IN = 300, 100  # steps: of the truth, and of a filter before it is scored


def lorenz63() -> sp.SPOpInfLayer:
    quadratic = torch.zeros(3, 3, 3)
    quadratic[1, 0, 2], quadratic[2, 0, 1] = -1, 1
    return sp.SPOpInfLayer.from_operators(quadratic, [[-10, 10, 0], [28, -1, 0], [0, 0, -8 / 3]])


def lorenz96(sites: int) -> sp.StencilLayer:
    return sp.StencilLayer.from_terms(sp.Lattice(sites), LORENZ)


class Twin(NamedTuple):
    truth: Any
    steps: int
    dt: float
    substeps: int
    noise: float
    missing: float = 0.0

    def record(self, seed: int, quick: bool = False) -> tuple[Tensor, Tensor]:
        """Return the states and their observations."""
        generator, steps = torch.Generator().manual_seed(seed), 2 * BURN_IN if quick else self.steps
        start = torch.randn(self.truth.dim, generator=generator).double()
        x = self.truth.simulate(start, SPIN_UP + steps, self.dt, self.substeps, seed=generator)[-steps:]
        y = x + self.noise * torch.randn(x.shape, generator=generator)
        return x, y.masked_fill(torch.rand(x.shape, generator=generator) < self.missing, torch.nan)


def rmse(estimate: Tensor, x: Tensor) -> float:
    """Return DAPPER's measure: the time mean of the root mean square over the states."""
    return float((estimate - x).square().mean(1).sqrt()[BURN_IN:].mean())


def over_seeds(study: Study, figures: Callable[[int], list[float]]) -> list[str]:
    """Return the range of each figure over three seeds."""
    columns = zip(*(figures(seed) for seed in range(1 if study.quick else 3)), strict=True)
    return ["–".join(dict.fromkeys(map(number, (min(column), max(column))))) for column in columns]


def filtering(study: Study) -> str:
    cases = {
        "Lorenz-63, every 0.25, variance 2": (Twin(lorenz63(), 2000, 0.25, 25, 2**0.5), [10]),
        "Lorenz-96, 40 sites, every 0.05, variance 1": (Twin(lorenz96(40), 2000, 0.05, 1, 1.0), [40, 7]),
        "The same on 400 sites": (Twin(lorenz96(400), 1000, 0.05, 1, 1.0), [20]),
    }

    def row(twin: Twin, members: int) -> list[str]:
        def figures(seed: int) -> list[float]:
            x, y = twin.record(seed, study.quick)
            given, free = (
                sp.assimilate(twin.truth, y, twin.dt, noise=noise, members=members, seed=seed)
                for noise in (twin.noise, None)
            )
            return [rmse(given.mean, x), rmse(given.spread, 0 * x), rmse(free.mean, x), free.noise.mean() / twin.noise]

        return over_seeds(study, figures)

    rows = [[name, members, *row(twin, members)] for name, (twin, counts) in cases.items() for members in counts]
    return markdown_table(["System", "Members", "RMSE", "Spread", "RMSE, noise estimated", "Its ratio"], rows)


def learning(study: Study) -> str:
    lorenz84 = sp.systems.lorenz84().model
    cases = {
        "Lorenz-63": (Twin(lorenz63(), 3000, 0.05, 5, 1.4, 0.3), lambda: sp.SPOpInfLayer(3)),
        "Lorenz-96": (Twin(lorenz96(40), 2000, 0.05, 1, 1.0, 0.5), lambda: sp.StencilLayer(sp.Lattice(40))),
        "Lorenz-84, σ = 0.1": (Twin(lorenz84, 3000, 0.05, 10, 0.1, 0.3), lambda: sp.SPOpInfLayer(3)),
    }

    def row(twin: Twin, blank: Callable[[], Any]) -> list[str]:
        def figures(seed: int) -> list[float]:
            torch.manual_seed(seed)
            model, began = blank(), time.process_time()
            found = sp.fit_to_observations(model, twin.record(seed, study.quick)[1], twin.dt, seed=seed)
            seconds, (x, y) = time.process_time() - began, twin.record(10 + seed, study.quick)
            errors = [
                rmse(sp.assimilate(each, y, twin.dt, noise=twin.noise, seed=0).mean, x) for each in (model, twin.truth)
            ]
            return [*errors, getattr(model, "layer", model).sigma.mean(), found.noise.mean() / twin.noise, seconds]

        print(cells := over_seeds(study, figures), flush=True)
        return cells

    header = ["System", "RMSE: learned", "True model", "σ", "Sensors' noise over the true", "Seconds"]
    return markdown_table(
        header, [[name, *row(*case)] for name, case in list(cases.items())[: 1 if study.quick else None]]
    )


def closure(study: Study) -> str:
    """One seed of Lorenz-84 with a ripple that no quadratic holds. The sensors' noise is given."""
    truth = sp.HybridSDE(sp.systems.lorenz84(sigma=0.05).model, lambda a: (3 * a).sin() / 2)
    twin, rows = Twin(truth, 1500, 0.05, 5, 0.02, 0.3), []
    torch.manual_seed(0)
    hybrid = {} if study.quick else {"Hybrid": sp.HybridSDE(sp.SPOpInfLayer(3), sp.MLPClosure(3))}
    for name, model in ({"Layer": sp.SPOpInfLayer(3)} | hybrid | {"The true model": truth}).items():
        if model is not truth:
            sp.fit_to_observations(model, twin.record(0, study.quick)[1], twin.dt, noise=twin.noise, seed=0)
        x, y = twin.record(10, study.quick)
        found = sp.assimilate(model, y, twin.dt, noise=twin.noise, seed=0)
        rows.append([name, (model(x) - truth(x)).square().mean().sqrt(), rmse(found.mean, x)])
    return markdown_table(["Model", "Error of the drift", "RMSE on unseen time"], rows)

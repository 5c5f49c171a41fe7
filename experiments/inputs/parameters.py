"""One model for a range of a parameter, which is an input that is constant along each trajectory."""

from collections.abc import Callable, Iterator, Sequence
from itertools import product
from typing import Any

import numpy as np
import torch
from torch import Tensor

import torch_spopinf as sp
from experiments.inputs.common import Study, run
from experiments.reporting import markdown_table
from torch_spopinf import systems
from torch_spopinf.analysis import path_error

SITES, FORCINGS, NEW_FORCINGS, LORENZ_DT = 10, (6.0, 8.0, 10.0), (7.0, 9.0, 12.0), 0.01
VISCOSITIES, NEW_VISCOSITIES, BURGERS_DT = (0.05, 0.1, 0.2), (0.075, 0.15), 0.01
RANKS = (4, 8, 12)
PENALTIES = (1e-10, 1e-4, 1e-3, 1e-2, 1e-1, 1.0)  # opinf's
RIDGES = (None, 1e1, 1e3, 1e5, 1e7)  # ours are weighed against the residuals' variance
AFFINE = {"constant": False, "support": {"linear": False, "input_operator": False}}  # the terms that opinf is given

Family = Callable[[float], sp.SPOpInfLayer]  # the model at each viscosity


def lorenz96(quick: bool) -> list[list[float]]:
    """Return for each new forcing the true mean and variance of a site, and the model's relative errors in them."""
    duration, members = (30, 8) if quick else (400, 64)

    def truth(forcing: float, seed: int, **options: float) -> Tensor:
        return systems.lorenz96(SITES, forcing=forcing).sample(seed, duration=duration, method="rk4", **options)

    layer = sp.SPOpInfLayer(SITES, inputs=1)
    records = [truth(forcing, seed, dt=LORENZ_DT) for seed, forcing in enumerate(FORCINGS)]
    layer.fit(records, LORENZ_DT, u=list(FORCINGS), scheme="midpoint")
    rows = []
    for forcing in NEW_FORCINGS:
        true = truth(forcing, 10, dt=0.1, members=members)
        ours = layer.simulate(records[1][-members:], 10 * duration, 0.1, 10, seed=11, u=forcing)[100:]
        moments = [(float(true.mean()), float(ours.mean())), (float(true.var()), float(ours.var()))]
        rows.append([forcing, *(value for exact, found in moments for value in (exact, 100 * (found / exact - 1)))])
    return rows


def burgers_runs(viscosity: float, seed: int, count: int) -> Tensor:
    """Return noise-free runs ``(time, count, modes)`` from random smooth fields."""
    flow = systems.StochasticBurgers(48, viscosity=viscosity, growth=0.0, sigma=(0.0,))
    starts = np.random.default_rng(seed).normal(size=(count, 3)) * [1.0, 0.5, 0.25]
    return torch.stack([flow.solve(3.0, BURGERS_DT, substeps=20, initial=start).coefficients for start in starts], 1)


def affine_opinf(runs: list[Tensor], penalty: float) -> Any:
    """Fit ``a' = viscosity A a + H(a, a)`` to derivatives of sixth order."""
    import opinf

    operators = [opinf.operators.AffineLinearOperator(1), opinf.operators.QuadraticOperator()]
    model = opinf.models.ParametricContinuousModel(operators, solver=opinf.lstsq.L2Solver(penalty))
    pairs = [[opinf.ddt.ord6(path.T.numpy(), BURGERS_DT) for path in ensemble.unbind(1)] for ensemble in runs]
    states, rates = ([np.hstack([pair[side] for pair in ensemble]) for ensemble in pairs] for side in (0, 1))
    return model.fit([np.array([viscosity]) for viscosity in VISCOSITIES], states, rates)


def layers(runs: list[Tensor], constraint: str | None, ridges: Sequence[float | None]) -> Iterator[Family]:
    """Yield fits with all the terms and with opinf's alone, at each ridge."""
    for terms, ridge in product(({}, AFFINE), ridges):
        layer = sp.SPOpInfLayer(runs[0].shape[-1], constraint, inputs=1, bilinear=True, **terms)
        layer.fit(runs, BURGERS_DT, u=list(VISCOSITIES), scheme="midpoint", ridge=ridge, tol=1e-3, max_iter=15)
        yield layer.frozen


def peers(runs: list[Tensor], penalties: Sequence[float]) -> Iterator[Family]:
    for penalty in penalties:
        model = affine_opinf(runs, penalty)
        yield lambda viscosity, model=model: sp.interop.from_opinf(model.evaluate([viscosity]))


def burgers(quick: bool) -> list[list[float]]:
    """Return the mean relative error of paths from new starts at new viscosities, which is infinite if one diverges.

    Each method chooses its settings on further runs at the viscosities of the fit.
    """
    count, tried = (4, 1) if quick else (8, None)
    training = [burgers_runs(viscosity, seed, count) for seed, viscosity in enumerate(VISCOSITIES)]
    checks = {viscosity: burgers_runs(viscosity, 5 + seed, count) for seed, viscosity in enumerate(VISCOSITIES)}
    tests = {viscosity: burgers_runs(viscosity, 10, count) for viscosity in NEW_VISCOSITIES}
    rows = []
    for rank in RANKS[:tried]:
        runs = [ensemble[..., :rank] for ensemble in training]
        methods = [
            *(layers(runs, kind, RIDGES[:tried]) for kind in ("energy", None)),
            peers(runs, PENALTIES[:tried]),
        ]
        best = [
            min(fits, key=lambda fit: sum(_error(fit(v), truth) for v, truth in checks.items())) for fits in methods
        ]
        rows += [[rank, v, *(_error(fit(v), truth) for fit in best)] for v, truth in tests.items()]
    return rows


def _error(model: sp.SPOpInfLayer, truth: Tensor) -> float:
    truth = truth[..., : model.dim]
    paths = model.simulate(truth[0], len(truth) - 1, BURGERS_DT, increments=torch.zeros_like(truth[1:]))
    return float(path_error(paths, truth).mean())


def sections(study: Study) -> dict[str, str]:
    return {
        "Lorenz-96 fitted at forcings 6, 8 and 10": markdown_table(
            ["Forcing", "Mean", "Error, %", "Variance", "Error, %"], lorenz96(study.quick)
        ),
        "Burgers fitted at viscosities 0.05, 0.1 and 0.2": markdown_table(
            ["Modes", "Viscosity", "Layer", "Layer, no constraint", "opinf"],
            burgers(study.quick),
        ),
    }


if __name__ == "__main__":
    run("parameters", __doc__, sections)

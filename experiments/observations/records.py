"""The gyres from a few sensors, and measured records with a third of their entries hidden."""

from functools import partial
from typing import Any

import torch
from torch import Tensor

import torch_spopinf as sp
from experiments.inputs.common import Study
from experiments.observations.twins import BURN_IN, over_seeds
from experiments.paper.gyres import DT, load_gyres
from experiments.real_data.records import Record, enso, measured
from experiments.reporting import markdown_table
from torch_spopinf.assimilation.series import interpolated

RANK, POINTS, NOISE, HIDDEN = 10, 20, 0.2, 1 / 3
SHRINKAGE = 5500.0  # a hundred transitions for each quadratic term of ENSO


def kalman_on_a_var(x: Tensor, y: Tensor, matrix: Tensor, variance: Tensor, order: int = 4) -> Tensor:
    """Return the exact filter's means, for a VAR fitted to `x` and observations ``matrix @ state`` with this noise."""
    center, dim = x.mean(0), x.shape[1]
    past = torch.cat([(x - center)[order - lag : len(x) - lag] for lag in range(1, order + 1)], dim=1)
    weights = torch.linalg.lstsq(past, (x - center)[order:]).solution
    step = torch.cat([weights.T, torch.eye(dim * order).double()[:-dim]])
    noise = torch.block_diag(((x - center)[order:] - past @ weights).T.cov(), torch.zeros(2 * [dim * (order - 1)]))
    wide = torch.nn.functional.pad(matrix, (0, dim * (order - 1)))
    mean, covariance, means = torch.zeros(dim * order).double(), past.T.cov(), []
    for values in y - center @ matrix.T:
        gain = torch.linalg.solve(wide @ covariance @ wide.T + variance.diag(), wide @ covariance).T
        mean, covariance = mean + gain @ (values - wide @ mean), covariance - gain @ wide @ covariance
        means.append(center + mean[:dim])
        mean, covariance = step @ mean, step @ (covariance + covariance.T) / 2 @ step.T + noise
    return torch.stack(means)


def relative(errors: Tensor, x: Tensor) -> float:
    return float((errors[BURN_IN:].square().mean() / x.var(0).mean()).sqrt())


def gyres(study: Study) -> str:
    """Three random combinations of the coefficients, with noise of a fifth of their spread."""
    flow, rank = load_gyres(study.quick), 3 if study.quick else RANK
    past = flow.training(rank)
    x = flow.coefficients[len(past) :, :rank]
    layer, memory = sp.autofit(past, DT), sp.autofit(past, DT, closure="memory")
    cases = {"Layer": (layer, 0), "Memory": (memory, 0), "Memory, lag 16": (memory, 16)}
    cases |= {} if study.quick else {"Memory with a network": (sp.autofit(past, DT, closure="neural"), 0)}

    def figures(seed: int) -> list[float]:
        generator = torch.Generator().manual_seed(seed)
        matrix = torch.randn(3, rank, generator=generator).double()
        noise = NOISE * (past @ matrix.T).std(0)
        y, results = x @ matrix.T + noise * torch.randn(len(x), 3, generator=generator), []
        for model, lag in cases.values():
            found = sp.assimilate(model, y, noise=noise, operator=matrix, lag=lag, seed=seed)
            results += [relative(found.mean - x, x), relative(found.spread, x) / relative(found.mean - x, x)]
        return [relative(kalman_on_a_var(past, y, matrix, noise**2) - x, x), *results]

    var, *cells = over_seeds(study, figures)
    rows = [[name, *cells[2 * n : 2 * n + 2]] for n, name in enumerate(cases)]
    return markdown_table(
        ["Model", "Error over the states' spread", "Spread over error"], [["Kalman, VAR", var, ""], *rows]
    )


def field(study: Study) -> str:
    """The vorticity at random points, with noise of a twentieth of its spread. Errors are over the field's spread."""
    flow, rank = load_gyres(study.quick), 3 if study.quick else RANK
    fields = flow.vorticity()[:, 2:-2:4, 2:-2:4].double().flatten(1)
    past, later = fields[: len(flow.training(rank))], fields[len(flow.training(rank)) :]
    basis = sp.POD.fit(past, rank)
    model = sp.autofit(coefficients := basis.encode(past), DT, closure="memory")
    model.basis = basis

    def figures(seed: int) -> list[float]:
        generator, noise = torch.Generator().manual_seed(seed), 0.05 * float(past.var(0).mean().sqrt())
        points = torch.randperm(fields.shape[1], generator=generator)[:POINTS]
        y = later[:, points] + noise * torch.randn(len(later), POINTS, generator=generator)
        found, modes = sp.assimilate(model, y, noise=noise, sensors=points, seed=seed), basis.modes[:, points].T
        anomalies, variance, prior = y - basis.mean[points], found.noise**2, coefficients.T.cov()
        estimates = [
            torch.linalg.lstsq(modes, anomalies.T).solution.T,
            anomalies @ torch.linalg.solve(modes @ prior @ modes.T + variance.diag(), modes @ prior),
            kalman_on_a_var(coefficients, anomalies, modes, variance),
            found.mean,
            basis.encode(later),
        ]
        return [relative(basis.decode(each) - later, later) for each in estimates]

    names = ["Gappy POD", "Gappy POD with a prior", "Kalman, VAR", "`assimilate`, memory", "The projection itself"]
    return markdown_table(["Method", "Error"], zip(names, over_seeds(study, figures), strict=True))


def hidden(study: Study) -> str:
    """Each model is learned from the first three quarters, and forecasts the last. The states are standardised."""
    wind = measured(study.data, "sonic_anemometer")
    states = ((wind.states - wind.states.mean(0)) / wind.states.std(0))[: 400 if study.quick else None]
    wind, indices = Record(wind.name, states, wind.dt, states, 0, leads=wind.leads[:3]), enso(study.data)
    cases = [(indices, "Layer"), (indices, "Shrunk"), (wind, "Layer"), (wind, "Memory")]
    rows = []
    for record, kind in cases[-1:] if study.quick else cases:
        rows.append([record.name, kind, *over_seeds(study, partial(_learned, record.split(), kind))])
        print(rows[-1], flush=True)
    header = ["Record", "Model", "Hidden entries", "Linear interpolation", "Energy score over a fit to all entries"]
    return markdown_table([*header, "Over a fit that skips the gaps"], rows)


def _learned(record: Record, kind: str, seed: int) -> list[float]:
    noise, shrinkage = ("full", SHRINKAGE) if kind == "Shrunk" else ("diagonal", 0.0)

    def blank() -> Any:
        layer = sp.SPOpInfLayer(record.dim, noise=noise)
        return sp.MemoryModel(layer) if kind == "Memory" else layer

    def fitted(states: Tensor) -> Any:
        model = blank()
        getattr(model, "layer", model).fit(states, record.dt, scheme="midpoint", shrinkage=shrinkage, missing="skip")
        return model.fit(states, record.dt, missing="skip") if kind == "Memory" else model

    def score(model: Any) -> float:
        return float(
            sp.verify(model, record.held_out, record.dt, record.leads, history=65).energy_score.log().mean().exp()
        )

    x, model = record.states, blank()
    gaps = torch.rand(x.shape, generator=torch.Generator().manual_seed(seed)) < HIDDEN
    y = x.masked_fill(gaps, torch.nan)
    found = sp.fit_to_observations(model, y, record.dt, shrinkage=shrinkage, seed=seed)
    errors = [float((each - x)[gaps].square().mean().sqrt()) for each in (found.mean, interpolated(y))]
    try:
        skipping = score(fitted(y))
    except sp.DataError:  # too few rows are complete
        skipping = torch.nan
    return [*errors, score(model) / score(fitted(x)), score(model) / skipping]

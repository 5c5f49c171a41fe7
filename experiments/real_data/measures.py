"""Long runs and forecasts of a model, and their scores against a record."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

import torch_spopinf as sp
from experiments.real_data.records import Record
from torch_spopinf.analysis.hindcasts import Hindcasts
from torch_spopinf.data.checks import as_record

RECORDS = 10  # the length of a long run, in records
STARTS, MEMBERS = 200, 64
HISTORY = 70  # snapshots: more than any model looks back, so that all are scored on the same starts


def present(states: Tensor) -> Tensor:
    """Return the snapshots ``(n, r)`` that are not in a gap."""
    return states[states.isfinite().all(1)]


def spaced(states: Tensor, count: int) -> Tensor:
    """Return `count` snapshots from the first to the last."""
    states = present(states)
    return states[torch.linspace(0, len(states) - 1, count).long()]


def in_range(states: Tensor, record: Record) -> Tensor:
    """Return which states ``(..., r)`` lie within five times the record's amplitude."""
    return states.norm(dim=-1) < 5 * record.amplitude


def simulate(model: sp.SPOpInfLayer, record: Record, starts: Tensor, steps: int) -> Tensor:
    substeps = model.suggest_substeps(record.states, record.dt)
    return model.simulate(starts, steps, record.dt, substeps=substeps, seed=0)


def long_run(model: sp.SPOpInfLayer, record: Record, members: int = 8, records: int = RECORDS) -> Tensor:
    """Return paths ``(time, members, r)``, each `records` times the record's length, after one length of spin-up."""
    length = len(record.states)
    return simulate(model, record, spaced(record.settled, members), (records + 1) * length)[length + 1 :]


def ratios(paths: Tensor, record: Record) -> tuple[float, float]:
    """Return the mean of |a|² and the total variance, each over the record's. Both are NaN if a member diverged."""
    return sp.analysis.climate_errors(paths, record.settled)[:2]


def period(series: Tensor, dt: float) -> float:
    """Return the mean time between upward crossings of the mean of a series ``(time,)``."""
    series = series - series.mean()
    steps = ((series[:-1] < 0) & (series[1:] >= 0)).nonzero()[:, 0]
    crossings = steps + series[steps] / (series[steps] - series[steps + 1])
    return dt * float(crossings.diff().mean())


def autocorrelation_error(paths: Tensor, record: Record, lags: int) -> float:
    """Return the RMS error of the autocorrelations up to `lags` steps, the states weighted by their variance."""
    model, data = (sp.analysis.autocorrelation(states, lags)[1:] for states in (paths, record.settled))
    weights = present(record.settled).var(0)
    return math.sqrt((model - data).square().mean(0) @ weights / weights.sum())


def continued(record: Record) -> Tensor:
    """Return the held-out part behind the history that its first forecast needs."""
    return torch.cat([record.states[-HISTORY:], record.held_out])


def verified(model: Any, record: Record, seed: int = 0) -> Any:
    """Return `sp.verify` of the held-out part, with rivals that have seen only the rest."""
    options = {"starts": STARTS, "training": record.states, "history": HISTORY, "seed": seed}
    return sp.verify(model, continued(record), record.dt, record.leads, **options)


def hindcasts(record: Record) -> Hindcasts:
    """Return the starts and outcomes of `verified`, for a forecaster that is none of the package's models."""
    return Hindcasts.of(as_record(continued(record), record.dt), list(record.leads), STARTS, HISTORY)


def over(skill: Any, rival: Any) -> float:
    """Return the ratio of two energy scores, as a geometric mean over the leads."""
    return float(skill.over(rival)[0].log().mean().exp())


class Skill(NamedTuple):
    """Forecast errors over those of climatology: 0 is perfect, and 1 is no skill."""

    rmse: float
    energy_score: float


def forecast_skill(model: sp.SPOpInfLayer, record: Record) -> Skill:
    """Score forecasts of the held-out part, `record.lead` steps ahead. The peers choose their settings by it.

    A forecast that diverges is replaced by climatology, as a forecaster would, so that it does not void the score.
    """
    pairs = spaced(torch.cat([record.held_out[: -record.lead], record.held_out[record.lead :]], dim=1), STARTS)
    starts, outcomes = pairs.split(record.dim, dim=1)
    past = record.states[len(record.states) // 2 :]  # clear of any transient
    climatology = spaced(past, 16 * MEMBERS)
    members = MEMBERS if model.sigma.any() else 1
    forecasts = simulate(model, record, starts[:, None].expand(-1, members, -1), record.lead)[-1]
    forecasts = forecasts.where(in_range(forecasts, record)[..., None], spaced(past, MEMBERS))
    return Skill(*(score(forecasts, outcomes) / score(climatology, outcomes) for score in (rmse, mean_energy_score)))


def rmse(ensembles: Tensor, outcomes: Tensor) -> float:
    """Return the RMS distance of outcomes ``(n, r)`` from the means of ensembles ``(n, members, r)``."""
    return float((ensembles.mean(-2) - outcomes).square().sum(-1).mean().sqrt())


def mean_energy_score(ensembles: Tensor, outcomes: Tensor) -> float:
    """Return the mean unbiased energy score. For a deterministic model it is the mean distance from the outcome."""
    return float(sp.analysis.energy_score(ensembles, outcomes).mean())

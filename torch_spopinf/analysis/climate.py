"""Long-run statistics, and how far a model's are from a record's."""

import math
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from torch_spopinf.analysis._records import as_ensembles, pool
from torch_spopinf.analysis.pace import Pace
from torch_spopinf.analysis.replay import Replay, scattered
from torch_spopinf.data.record import Record
from torch_spopinf.data.settling import settled_part
from torch_spopinf.data.splitting import thinned
from torch_spopinf.errors import DataError
from torch_spopinf.integration.brownian import Seed
from torch_spopinf.nn.layer import layer_of
from torch_spopinf.nn.model import Model
from torch_spopinf.nn.sde import SDEModule
from torch_spopinf.structure.constraints import EnergyConstraint, energy_weight

STATES = 100_000  # the most snapshots that stand for a record
MOST_SUBSTEPS = 64
HOPELESS = 1e100  # an error that counts as divergence, since its square would soon overflow
NEGLIGIBLE = 1e-4  # a variance below this share of the whole record's is not worth matching


class ClimateErrors(NamedTuple):
    """A model's long-run statistics against a record's, in the norm of the conserved energy.

    Attributes:
        energy_ratio: The mean of ``|a|^2``, model over record.
        variance_ratio: The total variance, model over record.
        variance_error: The sum of the states' absolute errors in variance, over the total variance.
        mean_error: The distance between the means, over the total standard deviation.
    """

    energy_ratio: float
    variance_ratio: float
    variance_error: float
    mean_error: float

    @property
    def imbalance(self) -> float:
        """The larger relative error of the two ratios; infinite for a model that diverged."""
        ratios = (self.energy_ratio, self.variance_ratio)
        return max(abs(math.log(ratio)) if 0 < ratio < math.inf else math.inf for ratio in ratios)

    @property
    def total(self) -> float:
        """One number for all four."""
        total = math.hypot(self.imbalance, self.variance_error / 2, self.mean_error / 2)
        return total if total < HOPELESS else math.inf


class Climate(NamedTuple):
    """A record's settled part, in variables ``u = a @ metric`` with energy ``|u|^2`` and total variance 1."""

    settled: Record
    states: Tensor  # (n, r): snapshots in the data's own variables, in the order of time
    metric: Tensor
    mean: Tensor
    covariance: Tensor

    @classmethod
    def of(cls, record: Record, model: Model) -> Self:
        """Without an energy to compare the states by, each is measured by its own spread."""
        settled, layer = settled_part(record), layer_of(model)
        whole, states = (snapshots(part) for part in (record, settled))
        spread = whole.std(0)
        metric = (1 / spread.where(spread > 0, 1)).diag()
        if isinstance(layer.constraint, EnergyConstraint):
            metric = torch.linalg.cholesky(energy_weight(layer.constraint, layer.dim, record.device))
        metric = metric / (float((whole @ metric).var(0).sum().sqrt()) or 1.0)
        return cls(settled, states, metric, *mean_and_covariance(states @ metric))

    @property
    def variance(self) -> float:
        return float(self.covariance.trace()) + NEGLIGIBLE

    def to(self, device: torch.device) -> Self:
        """Return the statistics on another device. The record stays where it is."""
        return type(self)(
            self.settled, *(part.to(device) for part in (self.states, self.metric, self.mean, self.covariance))
        )

    def energy(self, states: Tensor) -> Tensor:
        """Return that of states ``(..., r)``, in units of the total variance."""
        return (states @ self.metric).square().sum(-1)

    def starts(self, members: int) -> Tensor:
        """Return states from all over the settled part."""
        return _scattered(self.states, members)

    def substeps(self, model: Model, dt: float) -> int:
        """Return the substeps for a step within the states' memory. A model that needs far more is left to diverge."""
        if not isinstance(model, SDEModule):
            return round(dt / self.settled.dt)
        return min(model.suggest_substeps(self.states, dt), MOST_SUBSTEPS)

    def pace(self, model: SDEModule, dt: float) -> Pace:
        """Return the quickest way to the statistics that those substeps give."""
        return Pace.of(model, self.states, dt, self.substeps(model, dt))

    def hasty_run(self, model: Model, members: int, steps: int, stride: int, seed: Seed) -> Tensor:
        """Return a `free_run` at that pace."""
        if model.signals or not isinstance(model, SDEModule):
            return self.free_run(model, members, steps, stride, seed)
        return self.pace(model, stride * self.settled.dt).run(model, self.starts(members), steps, seed)

    def free_run(self, model: Model, members: int, steps: int, stride: int, seed: Seed) -> Tensor:
        """Return paths ``(steps + 1, members, r)`` from the settled part, at `stride` times the record's step."""
        dt = stride * self.settled.dt
        if model.signals:
            return self._driven_run(model, members, steps, stride, seed)
        if isinstance(model, SDEModule):
            return model.simulate(self.starts(members), steps, dt, self.substeps(model, dt), seed=seed)
        history = self.histories(members, model.history_length)
        return model.forecast(history, steps * stride, 1, seed=seed, every=stride)[:, :, 0]

    def replay(self, model: Model, members: int, stride: int = 1) -> Replay:
        """Return the starts of a run with signals, and what drives it at `stride` times the record's step."""
        coarse = thinned(self.settled, stride)
        replay = Replay.of(coarse if coarse.runs else self.settled, members, model.history_length, model.period)
        return replay._replace(dt=stride * self.settled.dt).to(self.states.device)

    def _driven_run(self, model: Model, members: int, steps: int, stride: int, seed: Seed) -> Tensor:
        """An SDE gets the mean of the inputs over each stride; a memory has to take every step."""
        if isinstance(model, SDEModule):
            replay = self.replay(model, members, stride)
            driven, substeps = replay.drive(0, steps + 1).from_start(), self.substeps(model, replay.dt)
            return model.simulate(replay.history[0], steps, replay.dt, substeps, seed=seed, **driven)
        replay = self.replay(model, members)
        driven = replay.drive(0, model.history_length + steps * stride).from_start()
        return model.forecast(replay.history, steps * stride, 1, seed=seed, every=stride, **driven)[:, :, 0]

    def histories(self, members: int, length: int) -> Tensor:
        """Return stretches ``(length, members, r)`` from all over the settled part; at rest, if it has none so long."""
        windows = self.settled.sample(16 * members, length)
        if windows is None:
            return self.starts(members).expand(length, -1, -1)
        return _scattered(torch.stack(windows.states, dim=1), members).transpose(0, 1).to(self.states)

    def errors(self, paths: Tensor) -> ClimateErrors:
        """Compare states ``(..., r)`` with the record's."""
        return _errors(paths.flatten(0, -2).to(self.metric) @ self.metric, self.mean, self.covariance)


def climate_errors(paths: Any, reference: Any) -> ClimateErrors:
    """Compare the states in `paths` with the complete ones in `reference`. All is NaN if a path has diverged."""
    states, data = pool(as_ensembles(paths, "paths")), pool(as_ensembles(reference, "reference"))
    if states.shape[1] != data.shape[1]:
        raise DataError(f"paths has {states.shape[1]} components and reference {data.shape[1]}. They must match.")
    data = data[data.isfinite().all(1)].to(states.device)
    unit = data.var(0).sum().sqrt()
    return _errors(states / unit, *mean_and_covariance(data / unit))


def require_variation(record: Record) -> None:
    """Raise if a record has no statistics to match."""
    if not (record.highest > record.lowest).any():
        raise DataError("The record is constant, so it has no statistics to match. Use layer.fit.")


def _scattered(items: Tensor, count: int) -> Tensor:
    return items[(scattered(count, items.device) * len(items)).long()]


def _errors(states: Tensor, true_mean: Tensor, true_covariance: Tensor) -> ClimateErrors:
    mean, covariance = mean_and_covariance(states)
    variance, true_variance = (float(matrix.trace()) + NEGLIGIBLE for matrix in (covariance, true_covariance))
    return ClimateErrors(
        (variance + float(mean.square().sum())) / (true_variance + float(true_mean.square().sum())),
        variance / true_variance,
        float((covariance - true_covariance).diagonal().abs().sum()) / true_variance,
        float((mean - true_mean).norm()) / math.sqrt(true_variance),
    )


def mean_and_covariance(states: Tensor) -> tuple[Tensor, Tensor]:
    mean = states.mean(0)
    return mean, (states - mean).T @ (states - mean) / max(len(states) - 1, 1)


def snapshots(record: Record) -> Tensor:
    """Return states ``(n, r)`` that stand for a record."""
    sample = record.sample(STATES)
    assert sample is not None
    return sample.states[0] if len(sample.states[0]) > 1 else torch.cat(sample.states)

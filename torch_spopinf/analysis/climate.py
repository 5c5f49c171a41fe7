"""Long-run statistics, and how far a model's are from a record's."""

import math
from typing import NamedTuple, Self

import torch
from torch import Tensor

from torch_spopinf.analysis._records import as_ensembles, pool
from torch_spopinf.data.record import Record
from torch_spopinf.data.settling import settled_part
from torch_spopinf.data.splitting import has_many_runs, thinned
from torch_spopinf.data.stationarity import changes_with_age, grows_or_decays, keeps_drifting
from torch_spopinf.errors import DataError, option, wording
from torch_spopinf.nn.models.base_layer import find_layer
from torch_spopinf.nn.models.model import Model
from torch_spopinf.structure.constraints import EnergyConstraint, energy_weight
from torch_spopinf.structure.lattice import as_site_rows, by_site
from torch_spopinf.typing import Trajectories

STATES, NUMBERS = 100_000, 20_000_000  # the most snapshots that stand for a record, and the most numbers in them
DIVERGED = 100.0  # standard deviations from the mean, beyond which a member has diverged
FAITHFUL = 0.15  # the `worst` error up to which a long run has the record's climate
CLOSE = 0.03  # and the error that is not worth a word or a calibration
HOPELESS = 1e100  # an error that counts as infinite, since its square would soon overflow
MEMORY_STRIDES = 8  # in the states' memory, roughly
FEWEST_MEMORIES = 32  # in the longest trajectory, or else as many separate trajectories
SETTLED_SHARE = 0.1  # a record whose settled part has less of its variance is about its transient
DRIFTING = "its mean drifts one way to its end"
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

    @property
    def misplaced(self) -> float:
        """The share of the variance that is in the wrong states, beyond any error in the total."""
        return (self.variance_error - abs(self.variance_ratio - 1)) / 2

    @property
    def worst(self) -> float:
        """The error by which models are judged. What is `misplaced` counts half, since a record shows it less well."""
        return max(self.imbalance, self.misplaced / 2, self.mean_error) if self.total < math.inf else math.inf

    @property
    def faithful(self) -> bool:
        return self.worst < FAITHFUL

    def describe(self) -> str:
        """Return what follows "In a long run" in a sentence."""
        if self.worst == math.inf:
            return "it diverges"
        misplaced = f", with {self.misplaced:.0%} in the wrong states" * (self.misplaced > FAITHFUL)
        return (
            f"its energy is {self.energy_ratio:.2f} of the record's and its variance {self.variance_ratio:.2f}"
            f"{misplaced}, and its mean is off by {self.mean_error:.2f} standard deviations"
        )


class Climate(NamedTuple):
    """A record's settled part, in variables ``u = a @ metric`` with energy ``|u|^2`` and total variance 1.

    On a lattice, the metric, the mean and the covariance are those of one site's channels, pooled over the sites.
    """

    settled: Record
    states: Tensor  # (n, r): snapshots in the data's own variables, in the order of time
    metric: Tensor
    mean: Tensor
    covariance: Tensor
    stride: int = 1  # steps in about a quarter of the time in which the states lose half their correlation
    unsteadiness: str = ""  # why the record has no long-run statistics, in words; empty if it has them

    @classmethod
    def of(cls, record: Record, model: Model) -> Self:
        """Return a record's statistics, with the decision whether they are those of a long run.

        This is the only place that decides it. A record without long-run statistics has no settled part to tell from
        a transient, so all of it counts.
        """
        if record.stationary is False:
            return cls._of_part(record, record, model)._replace(unsteadiness="you have said so")
        climate = cls._of_part(settled_part(record), record, model)
        unsteadiness = "" if record.stationary else climate._find_unsteadiness(has_many_runs(record))
        if not unsteadiness:
            return climate
        return cls._of_part(record, record, model)._replace(unsteadiness=unsteadiness)

    @classmethod
    def _of_part(cls, settled: Record, record: Record, model: Model) -> Self:
        """Without an energy to compare the states by, each is measured by its own spread."""
        layer = find_layer(model)
        whole, states = as_site_rows(snapshots(record), model.channels), snapshots(settled)
        spread = whole.std(0)
        metric = (1 / spread.where(spread > 0, 1)).diag()
        if layer is not None and isinstance(layer.constraint, EnergyConstraint):
            metric = torch.linalg.cholesky(energy_weight(layer.constraint, model.channels, record.device))
        metric = metric / (float((whole @ metric).var(0).sum().sqrt()) or 1.0)
        climate = cls(settled, states, metric, *mean_and_covariance(as_site_rows(states, model.channels) @ metric))
        stride, longest = 1, max(len(run.states) for run in settled.runs)
        while MEMORY_STRIDES * stride * FEWEST_MEMORIES < longest and climate.remembers(MEMORY_STRIDES * stride):
            stride *= 2
        return climate._replace(stride=stride)

    @property
    def variance(self) -> float:
        return float(self.covariance.trace()) + NEGLIGIBLE

    @property
    def stationary(self) -> bool:
        """Whether the record has long-run statistics, by which a model may be judged and calibrated."""
        return not self.unsteadiness

    @property
    def is_precise(self) -> bool:
        """Whether the record pins its statistics down, as a limit cycle does: its two halves agree on them."""
        if self.settled.stationary or has_many_runs(self.settled):  # the halves are then no stretches of one long run
            return False
        return all(self.errors(half).worst < CLOSE for half in self.states.tensor_split(2))

    @property
    def from_first_rows(self) -> bool:
        """Whether the record is a family of transients, whose model will be started from a single state."""
        return not self.stationary and has_many_runs(self.settled) and max(self.settled.lengths) > 2

    def describe_stationarity(self) -> str:
        """Return the decision and what follows from it, for a model's notes."""
        if self.stationary:
            source = "as you have said" if self.settled.stationary else f"which {option('stationary', False)} overrides"
            return f"The record counts as stationary, {source}, so a model's long run is judged too."
        override = "" if self.settled.stationary is False else f" {option('stationary', True)} overrides that."
        return (
            f"The record has no long-run statistics: {self.unsteadiness}. So forecasts alone decide, and the model "
            f"is not adjusted to a long run.{override}"
        )

    def _find_unsteadiness(self, is_family: bool) -> str:
        settled = self.settled
        drifts = keeps_drifting(settled, self.metric)
        if drifts and not is_family:
            return DRIFTING
        if self.variance < SETTLED_SHARE:
            return "nearly all of its variance is in an opening transient"
        if drifts or grows_or_decays(settled, self.metric) or (is_family and changes_with_age(settled, self.metric)):
            return "its mean or its variance depends on the time since the start of a run"
        if is_family and len(settled.lengths) >= FEWEST_MEMORIES:  # short samples of one distribution still show it
            return ""
        longest_lag = max(settled.lengths) // 4
        if all(self.remembers(2**power) for power in range(longest_lag.bit_length())):
            return "its runs are too short to forget where they started"
        return ""

    def to(self, device: torch.device) -> Self:
        """Return the statistics on another device. The record stays where it is."""
        states, metric, mean, covariance = (
            part.to(device) for part in (self.states, self.metric, self.mean, self.covariance)
        )
        return self._replace(states=states, metric=metric, mean=mean, covariance=covariance)

    def in_metric(self, states: Tensor) -> Tensor:
        """Return the variables ``(..., sites, channels)`` of states ``(..., r)``."""
        return in_metric(states.to(self.metric), self.metric)

    def energy(self, states: Tensor) -> Tensor:
        """Return that of states ``(..., r)``, in units of the total variance."""
        return self.in_metric(states).square().sum(-1).mean(-1)

    def holds(self, states: Tensor) -> Tensor:
        """Return which of the states ``(..., r)`` have not diverged."""
        return (self.in_metric(states) - self.mean).norm(dim=-1).amax(-1) < DIVERGED

    def squared_changes(self, steps: int) -> Tensor | None:
        """Return each variable's mean squared change over so many steps, or None if no trajectory is so long."""
        sample = thinned(self.settled, steps).sample(max(2048 * len(self.mean) // self.settled.dim, 32))
        if sample is None:
            return None
        start, end = map(self.in_metric, sample.states)
        return (end - start).square().mean((0, 1))

    def remembers(self, steps: int) -> bool:
        """Whether the record's states keep half their correlation over so many steps."""
        squares = self.squared_changes(steps)
        return squares is not None and float(squares.sum()) < self.variance

    def errors(self, paths: Tensor) -> ClimateErrors:
        """Compare states ``(..., r)`` with the record's."""
        return _errors(self.in_metric(paths).flatten(0, -2), self.mean, self.covariance)


def climate_errors(paths: Trajectories, reference: Trajectories) -> ClimateErrors:
    """Compare the statistics of a long run with those of data.

    Args:
        paths: The run: ``(time, r)``, ``(time, batch, r)``, or a list of those.
        reference: The data, in any of the same forms. Only complete states count.

    Returns:
        The ``energy_ratio`` and the ``variance_ratio`` of the run to the data, the ``variance_error`` summed over the
        states, and the ``mean_error`` in standard deviations. All are NaN if a path has diverged. ``worst`` combines
        them, and ``faithful`` says whether that is under 0.15.

    Raises:
        DataError: If the two have different numbers of states.
    """
    states, data = pool(as_ensembles(paths, "paths")), pool(as_ensembles(reference, "reference"))
    if states.shape[1] != data.shape[1]:
        raise DataError(f"paths has {states.shape[1]} components and reference {data.shape[1]}. They must match.")
    data = data[data.isfinite().all(1)].to(states.device)
    unit = data.var(0).sum().sqrt()
    return _errors(states / unit, *mean_and_covariance(data / unit))


def in_metric(states: Tensor, metric: Tensor) -> Tensor:
    """Return ``a @ metric`` at each site of states ``(..., r)``, as ``(..., sites, channels)``."""
    return (states @ metric)[..., None, :] if len(metric) == states.shape[-1] else by_site(states, len(metric)) @ metric


def require_variation(record: Record) -> None:
    """Raise if a record has no statistics to match."""
    if not (record.highest > record.lowest).any():
        raise DataError(
            "The record is constant, so it has no statistics to match. Use "
            f"{wording('layer.fit', 'fit without --auto and --closure')}."
        )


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
    sample = record.sample(max(min(STATES, NUMBERS // record.dim), 2))
    assert sample is not None
    return sample.states[0] if len(sample.states[0]) > 1 else torch.cat(sample.states)

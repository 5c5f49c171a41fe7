"""A long run of the model beside the settled part of the record."""

import math
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from torch_spopinf.analysis import moments
from torch_spopinf.analysis.climate import FAITHFUL, Climate
from torch_spopinf.analysis.long_run import LongRun, long_run
from torch_spopinf.analysis.misfits import Misfits
from torch_spopinf.cli.inputs import Trajectories
from torch_spopinf.cli.outcome import Outcome, counted, prose, table
from torch_spopinf.data.checks import with_stationarity
from torch_spopinf.data.settling import settled_start
from torch_spopinf.nn.models.model import Model, equation_names
from torch_spopinf.nn.models.records import at_model_step
from torch_spopinf.structure.lattice import as_site_rows

_MOST_VALUES = 1_000_000  # of the record that are drawn
_FEWEST_TIMES = 300  # however large a field is
_BURSTY = 1.5  # missing skewness; an exponential distribution has 2
_MOST_NAMED = 3  # states in one sentence


@dataclass(frozen=True)
class Assessment:
    """What the text and the figure show."""

    names: list[str]
    dt: float
    record: Tensor  # (time, r): the longest trajectory, or its end, at even steps with NaN in the gaps
    transient: int  # the steps of `record` before it has settled
    climate: Climate
    run: LongRun
    model: Model
    seed: int
    time_unit: str | None

    @property
    def diverged(self) -> Tensor:
        return ~self.run.paths[-1].isfinite().all(-1)

    @property
    def settled_run(self) -> Tensor:
        """The members that stayed finite, less the start in which they remember the data."""
        return self.run.paths[self.run.spin_up :, ~self.diverged]

    def pooled(self, states: Tensor) -> Tensor:
        """Return states with a column for each of the `names`: on a lattice, every site is a row."""
        return states if self.model.lattice is None else as_site_rows(states, len(self.names))

    @property
    def energy_ratio(self) -> float:
        return self.run.errors.energy_ratio

    @property
    def variance_ratio(self) -> float:
        return self.run.errors.variance_ratio if self.climate.covariance.any() else math.nan

    @property
    def faithful(self) -> bool:
        return self.run.errors.faithful

    @cached_property
    def misfits(self) -> Misfits | None:
        """State by state; None if no member stayed finite."""
        return (
            None if self.diverged.all() else Misfits.of(self.pooled(self.settled_run), self.pooled(self.climate.states))
        )

    @property
    def astray(self) -> list[int]:
        """The states that are far off, the worst first. The energy does not show them if they are small."""
        return [] if self.misfits is None else self.misfits.astray()

    def caveat(self, most: int = _MOST_NAMED) -> str:
        """Return a sentence that names the states which are far off, or nothing."""
        if self.misfits is None or not self.astray or not self.climate.stationary:
            return ""
        faults = [_fault(self.names[index], self.misfits, index) for index in self.astray[:most]]
        more = len(self.astray) - len(faults)
        rest = f"; {counted(more, 'more state is', 'more states are')} far off" if more else ""
        return f"Worst off: {'; '.join(faults)}{rest}."

    def verdict(self) -> str:
        """Return the one sentence that a reader must not miss."""
        if self.diverged.any():
            first = int(self.run.paths.isfinite().all(-1).sum(0).min()) * self.run.dt
            count = int(self.diverged.sum())
            time = f"{first:.4g} {self.time_unit}" if self.time_unit else f"a time of {first:.4g}"
            runs = f"{count} of {len(self.diverged)} runs"
            return f"The model diverges in {runs}, first after {time}: it gains energy without limit."
        if not self.climate.stationary:
            reason = self.climate.unsteadiness
            return f"The record has no long-run statistics, so there is no climate to compare with: {reason}."
        if not math.isfinite(self.variance_ratio):
            return "The settled data do not vary, so there is no energy of fluctuations to compare."
        shares = f"{_share(self.energy_ratio)} the data's energy and {_share(self.variance_ratio)} their variance"
        if self.faithful:
            return f"The model holds {shares}."
        if self.run.errors.imbalance < FAITHFUL:
            return f"The model is off: {self.run.errors.describe()}."
        ratio = max(self.energy_ratio, self.variance_ratio, key=lambda ratio: abs(math.log(ratio)))
        return f"The model {'loses' if ratio < 1 else 'gains'} energy: it holds {shares}."


def compare(model: Model, trajectories: Trajectories, seed: int, stationary: bool | None = None) -> Assessment:
    """Make the same long run that `autofit` ends with, so that both report the same figures."""
    record = with_stationarity(trajectories.record(), stationary)
    climate = Climate.of(at_model_step(model, record), model)
    dt = float(model.dt or 1.0)
    run = long_run(model, climate, seed)
    names = equation_names(model)
    return Assessment(names, dt, *_longest(trajectories, dt), climate, run, model, seed, trajectories.time_unit)


def _longest(trajectories: Trajectories, dt: float) -> tuple[Tensor, int]:
    """Return the end of the longest trajectory at even steps, and the length of the transient in it."""
    longest = max(range(len(trajectories.states)), key=lambda index: len(trajectories.states[index]))
    states, most = trajectories.states[longest], max(_MOST_VALUES // trajectories.dim, _FEWEST_TIMES)
    transient = max(0, settled_start(states) - max(0, len(states) - most))
    record = states[-most:].reshape(min(most, len(states)), -1, trajectories.dim)[:, 0].double()
    if trajectories.times is None:
        return record, transient
    return _on_even_steps(record, trajectories.times[longest][-most:], dt, transient)


def describe_comparison(outcome: Outcome, comparison: Assessment, advise: bool) -> None:
    """Add the table of statistics and the verdict."""
    data = moments(comparison.pooled(comparison.climate.states))._asdict()
    model = None if comparison.diverged.all() else moments(comparison.pooled(comparison.settled_run))._asdict()
    runs, steps = len(comparison.diverged), round((len(comparison.run.paths) - 1) * comparison.run.dt / comparison.dt)
    if model is not None:
        opening = comparison.transient * comparison.dt
        against = f"the data after their opening transient (a time of {opening:.4g})" if opening else "the data"
        keys = [(name, source) for name in ("mean", "std", "skewness") for source in ("data", "model")]
        columns = [(data if source == "data" else model)[name].tolist() for name, source in keys]
        outcome.add(
            f"{runs} runs of {steps:,} steps against {against}:\n"
            + table(["state", *(f"{s} {n}" for n, s in keys)], list(zip(comparison.names, *columns, strict=True)))
        )
    stationary = comparison.climate.stationary
    text = f"{comparison.verdict()} {comparison.caveat()}".strip()
    if math.isfinite(comparison.energy_ratio) and stationary:
        text = f"Energy ratio, model over data: {comparison.energy_ratio:.3g}. {text}"
    if advise and (comparison.astray or not comparison.faithful) and stationary:
        text += " Try --auto, which chooses an estimator by such simulations."
    tails = comparison.run.tails(comparison.climate) if stationary else None
    if tails is not None:
        text += f" {tails.describe(comparison.names)}"
    if model is not None and stationary:
        text += _lost_bursts(comparison.names, data["skewness"], model["skewness"])
    outcome.add(
        prose(text),
        energy_ratio=comparison.energy_ratio,
        variance_ratio=comparison.variance_ratio,
        stationary=stationary,
        tails=None if tails is None else tails._asdict(),
        diverged=int(comparison.diverged.sum()),
        worst_states=[comparison.names[index] for index in comparison.astray],
        statistics={"data": data, "model": model, "runs": runs, "steps": steps},
    )


def _lost_bursts(names: list[str], data: Tensor, model: Tensor) -> str:
    """Return a sentence on the state whose skewness the model lacks most, if that is plain to see."""
    lack = (data - model.clamp(min=0)).nan_to_num()
    if lack.max() < _BURSTY:
        return ""
    return (
        f" The data's {names[int(lack.argmax())]} has bursts that the model lacks. If it is a positive quantity, fit"
        " its logarithm or square root, or the model may take it below zero."
    )


def _on_even_steps(states: Tensor, times: Tensor, dt: float, transient: int) -> tuple[Tensor, int]:
    """Move each snapshot to the nearest multiple of `dt`. Gaps are shortened if they would dwarf the data."""
    steps = (times.diff() / dt).nan_to_num(1.0)
    steps = steps.clamp(max=10) if steps.sum() > 10 * len(times) else steps
    places = torch.cat([steps.new_zeros(1), steps.cumsum(0)]).round().long()
    record = states.new_full((int(places[-1]) + 1, states.shape[1]), torch.nan)
    first = torch.cat([places.new_ones(1), places.diff()]) > 0
    record[places[first]] = states[first]
    return record, int(places[transient])


def _fault(name: str, misfits: Misfits, index: int) -> str:
    if misfits.spread_is_astray(index):
        return f"the spread of {name} is {_share(float(misfits.spread_ratio[index]))} the data's"
    return f"the mean of {name} is off by {abs(float(misfits.mean_shift[index])):.3g} times the data's spread"


def _share(ratio: float) -> str:
    if 0 < ratio < 0.01:  # which would round to 0%
        return f"{ratio:.2g} times"
    return f"{ratio:.0%} of" if ratio < 3 else f"{ratio:.3g} times"

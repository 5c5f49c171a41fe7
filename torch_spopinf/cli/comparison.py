"""A long run of the model beside the settled part of the record."""

import math
import warnings
from dataclasses import dataclass

import torch
from torch import Tensor

from torch_spopinf.analysis import moments
from torch_spopinf.cli.inputs import Trajectories
from torch_spopinf.cli.outcome import Outcome, prose, table
from torch_spopinf.data.settling import settled_start
from torch_spopinf.errors import SPOpInfWarning
from torch_spopinf.nn.layer import SPOpInfLayer
from torch_spopinf.structure.equations import state_names

MEMBERS = 4
_MOST_VALUES = 1_000_000  # of the record, and of each member's run
_MOST_OPERATIONS = 5e9  # of each member's run
_TOLERANCE = 0.15


@dataclass(frozen=True)
class Comparison:
    """What the text and the figure show."""

    names: list[str]
    dt: float
    scale: Tensor  # (r,): energy is the squared norm of the state divided by this
    record: Tensor  # (time, r): the longest trajectory, or its end, at even steps with NaN in the gaps
    transient: int  # the steps of `record` before it has settled
    data: Tensor  # (samples, r): complete, settled states of all trajectories
    run: Tensor  # (steps + 1, members, r); the first member continues `record`

    @property
    def diverged(self) -> Tensor:
        return ~self.run[-1].square().sum(-1).isfinite()

    @property
    def settled_run(self) -> Tensor:
        """The members that stayed finite, less the start in which they remember the data."""
        return self.run[len(self.run) // 10 :, ~self.diverged]

    def energy(self, states: Tensor) -> Tensor:
        return (states / self.scale).square().sum(-1)

    @property
    def energy_ratio(self) -> float:
        return float(self.energy(self.settled_run).mean() / self.energy(self.data).mean())

    @property
    def variance_ratio(self) -> float:
        model, data = (self.energy(x - x.mean(0)).mean() for x in (self.settled_run.flatten(0, 1), self.data))
        return float(model / data)

    @property
    def faithful(self) -> bool:
        ratios = (self.energy_ratio, self.variance_ratio)
        return not self.diverged.any() and not any(abs(ratio - 1) > _TOLERANCE for ratio in ratios)

    def verdict(self) -> str:
        """Return the one sentence that a reader must not miss."""
        if self.diverged.any():
            first = int(self.run.isfinite().all(-1).sum(0).min()) * self.dt
            count = int(self.diverged.sum())
            return f"The model diverges in {count} of {MEMBERS} runs, first after a time of {first:.4g}."
        if not math.isfinite(self.variance_ratio):
            return "The settled data do not vary, so there is no energy of fluctuations to compare."
        shares = f"{_share(self.energy_ratio)} the data's energy and {_share(self.variance_ratio)} their variance"
        if self.faithful:
            return f"The model holds {shares}."
        ratio = self.energy_ratio if abs(self.energy_ratio - 1) > _TOLERANCE else self.variance_ratio
        return f"The model {'loses' if ratio < 1 else 'gains'} energy: it holds {shares}."


def compare(layer: SPOpInfLayer, trajectories: Trajectories, standardize: bool, seed: int) -> Comparison:
    """Run the model for ten times the record's length, as far as a few seconds allow."""
    dim, dt = trajectories.dim, float(layer.dt or 1.0)
    most = _MOST_VALUES // dim
    stride = 1 + sum(states.shape[:-1].numel() for states in trajectories.states) // most
    starts = [settled_start(states) for states in trajectories.states]
    data = torch.cat([x[n::stride].reshape(-1, dim).double() for x, n in zip(trajectories.states, starts, strict=True)])
    data = data[data.isfinite().all(1)]

    longest = max(range(len(starts)), key=lambda index: len(trajectories.states[index]))
    states = trajectories.states[longest]
    transient = max(0, starts[longest] - max(0, len(states) - most))
    record = states[-most:].reshape(min(most, len(states)), -1, dim)[:, 0].double()
    if trajectories.times is not None:
        record, transient = _on_even_steps(record, trajectories.times[longest][-most:], dt, transient)

    last = record[record.isfinite().all(1)][-1:]
    data = data if len(data) else last
    x0 = torch.cat([last, data[[len(data) * member // MEMBERS for member in range(MEMBERS)]]])[:MEMBERS]
    substeps = layer.suggest_substeps(data, dt)
    affordable = int(_MOST_OPERATIONS / (substeps * (2 * dim**3 + 500)))
    steps = max(100, min(max(10 * len(record), 2000), most, affordable))
    with warnings.catch_warnings(action="ignore", category=SPOpInfWarning):  # the verdict reports a divergence
        run = layer.simulate(x0, steps, dt, substeps, seed=seed)
    spread = data.std(0, correction=0)
    scale = spread.where(spread > 0, 1.0) if standardize else torch.ones_like(spread)
    return Comparison(state_names(layer.names, dim), dt, scale, record, transient, data, run)


def describe_comparison(outcome: Outcome, comparison: Comparison, advise: bool) -> None:
    """Add the table of statistics and the verdict."""
    data = moments(comparison.data)._asdict()
    model = None if comparison.diverged.all() else moments(comparison.settled_run)._asdict()
    steps = len(comparison.run) - 1
    if model is not None:
        opening = comparison.transient * comparison.dt
        against = f"the data after their opening transient (a time of {opening:.4g})" if opening else "the data"
        keys = [(name, source) for name in ("mean", "std", "skewness") for source in ("data", "model")]
        columns = [(data if source == "data" else model)[name].tolist() for name, source in keys]
        outcome.add(
            f"{MEMBERS} runs of {steps:,} steps against {against}:\n"
            + table(["state", *(f"{s} {n}" for n, s in keys)], list(zip(comparison.names, *columns, strict=True)))
        )
    text = comparison.verdict()
    if math.isfinite(comparison.energy_ratio):
        text = f"Energy ratio, model over data: {comparison.energy_ratio:.3g}. {text}"
    if advise and not comparison.faithful:
        text += " Try --auto, which chooses an estimator by such simulations."
    outcome.add(
        prose(text),
        energy_ratio=comparison.energy_ratio,
        variance_ratio=comparison.variance_ratio,
        diverged=int(comparison.diverged.sum()),
        statistics={"data": data, "model": model, "runs": MEMBERS, "steps": steps},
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


def _share(ratio: float) -> str:
    return f"{ratio:.0%} of" if ratio < 3 else f"{ratio:.3g} times"

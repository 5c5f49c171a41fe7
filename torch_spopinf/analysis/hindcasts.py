"""Forecasts of a record's own past: where they start, and what came true."""

import math
import statistics
from typing import NamedTuple, Self

import torch
from torch import Tensor

from torch_spopinf._devices import running_sum
from torch_spopinf.analysis.climate import snapshots
from torch_spopinf.analysis.skill import Cases
from torch_spopinf.data.record import Record, first_windows
from torch_spopinf.errors import DataError, quietly, wording
from torch_spopinf.nn.models.model import Model
from torch_spopinf.structure.signals import NO_DRIVE, Drive

MOST_BLOCKS = 20
BLOCK = 3  # leads in a block, so that the forecasts of one block hardly overlap those of the next
FORGOTTEN = 0.1  # the correlation at which the default leads end
FEWEST_LEADS = 8  # steps that they reach in any case, if the record allows
LONGEST_SHARE = 8  # and they stay within this fraction of a trajectory
REFINEMENT = 4  # forecasts of an uneven record take this many steps in its mean one, and the nearest is scored
VERIFIED_SITES, FEWEST_STARTS = 1 << 13, 6  # on a lattice: the states of all the starts, and the least of those
STORED = 1 << 24  # numbers in the paths of the starts that are forecast at once


class Hindcasts(NamedTuple):
    """Starts in the order of time, each with its past and its outcomes."""

    history: Tensor  # (time, starts, r)
    leads: list[int]
    dt: float
    cases: Cases
    drive: Drive = NO_DRIVE  # from the first row of the history to the longest lead
    arrivals: Tensor | None = None  # (leads, starts): in an uneven record, the steps of `dt` to each outcome

    @classmethod
    def of(cls, record: Record, leads: list[int] | None, starts: int, history: int, first_rows: bool = False) -> Self:
        """Spread at most `starts` over a record. An uneven one serves only models that need no history.

        With `first_rows`, the forecasts start where the trajectories do, and further on only if those are few.
        """
        record.require_trajectories("A forecast")
        leads = leads or default_leads(record)
        length = history + max(leads)
        windows = first_windows(record, starts, length) if first_rows else record.sample(starts, length)
        if windows is None:
            longest = max(len(run.states) for run in record.runs)
            remedy = (
                f"Shorten {wording('the leads', '--leads')}"
                if longest > history
                else "Begin it with the end of the training record"
            )
            raise DataError(
                f"The record is too short: a forecast takes {history} snapshots of history and {max(leads)} more to "
                f"verify, and its longest unbroken stretch has {longest}. {remedy}, or pass more data."
            )
        found = len(windows.states[0])
        chosen = torch.linspace(0, found - 1, min(starts, found), device=record.device).round().long()
        states, data = torch.stack(windows.states)[:, chosen], snapshots(record)
        blocks = [min(max(record.count(length) // (BLOCK * lead), 2), MOST_BLOCKS, len(chosen)) for lead in leads]
        if first_rows:  # separate trajectories are independent, however short they are
            trajectories = sum(rows >= length for rows in record.lengths)
            blocks = [min(max(trajectories, 2), MOST_BLOCKS, len(chosen))] * len(leads)
        cases = Cases(states[[history - 1 + lead for lead in leads]], data.mean(0), data.std(0), blocks)
        drive = windows.drive.map(lambda part: part[:, chosen])
        if record.even:
            return cls(states[:history], leads, record.dt, cases, drive)
        dt = record.dt / REFINEMENT
        arrivals = (running_sum(windows.dt.expand(-1, found)[:, chosen]) / dt).round().long()
        return cls(states[:1], leads, dt, cases, _resampled(drive, arrivals), arrivals[[lead - 1 for lead in leads]])

    def forecast(self, model: Model, members: int, seed: int) -> Tensor:
        """Return a model's ensembles ``(leads, starts, members, r)``."""
        steps, every = max(self.leads), math.gcd(*self.leads)
        rows = torch.tensor(self.leads, device=self.history.device)[:, None].expand(-1, self.history.shape[1]) // every
        if self.arrivals is not None:
            steps, every, rows = int(self.arrivals.max()), 1, self.arrivals
        generator = torch.Generator().manual_seed(seed)  # of the CPU, so that the kernels draw the same on any device
        size = max(STORED // ((steps // every or 1) * members * model.dim), 1)

        def ensembles(first: int) -> Tensor:
            history = self.history[:, first : first + size]
            drive = self.drive.map(lambda part: part[:, first : first + size])
            if len(history) < model.history_length:
                history, drive = _with_likely_past(model, history[-1], drive.at(slice(len(history) - 1, None)), self.dt)
            driven = drive.from_start() if model.signals else {}
            paths = model.forecast(history, steps, members, dt=self.dt, seed=generator, every=every, **driven)
            starts = torch.arange(history.shape[1], device=paths.device)
            return paths[rows[:, first : first + size].to(paths.device), starts]

        with quietly():  # lost members are counted
            parts = [ensembles(first) for first in range(0, self.history.shape[1], size)]
        return torch.cat(parts, dim=1).to(self.history)

    def is_random(self, model: Model) -> bool:
        """Whether a model's forecasts depend on the seed."""
        return not torch.equal(*(self.forecast(model, 1, seed).nan_to_num() for seed in (0, 1)))


def starts_for(model: Model, starts: int) -> int:
    """Return at most so many. One forecast of a large lattice is as good as many, since far sites err independently."""
    return starts if model.lattice is None else min(starts, max(VERIFIED_SITES // model.dim, FEWEST_STARTS))


def _with_likely_past(model: Model, states: Tensor, drive: Drive, dt: float) -> tuple[Tensor, Drive]:
    """Return the history that `simulate` would give states ``(starts, r)``, and their drive from its first row on."""
    history, past_inputs = model.make_history(states, drive.at(slice(1)))
    inputs = drive.inputs
    if inputs is not None and past_inputs is not None:
        inputs = torch.cat([past_inputs[:-1].to(inputs), inputs])
    times = None if drive.times is None else drive.times[:1] - (len(history) - 1) * dt
    return history, Drive(inputs, times)


def _resampled(drive: Drive, arrivals: Tensor) -> Drive:
    """Return a drive at even steps, of which `arrivals` ``(time, starts)`` come before each later snapshot."""
    if drive.inputs is None:
        return drive
    steps = torch.arange(int(arrivals.max()) + 1, device=arrivals.device).expand(arrivals.shape[1], -1)
    rows = torch.searchsorted(arrivals.T.contiguous(), steps.contiguous(), right=True).T
    return drive._replace(inputs=drive.inputs[rows, torch.arange(rows.shape[1], device=rows.device)])


def default_leads(record: Record) -> list[int]:
    """Return up to six doubling leads, which end where the record has lost its correlation."""
    longest, lead = max(len(run.states) for run in record.runs), 1
    while 2 * lead * LONGEST_SHARE <= longest and (lead < FEWEST_LEADS or _correlation(record, lead) > FORGOTTEN):
        lead *= 2
    return [lead >> halvings for halvings in range(5, -1, -1) if lead >> halvings]


def doubling_leads(longest: float) -> list[int]:
    """Return the leads 1, 2, 4 and so on, up to the `longest`."""
    return [2**power for power in range(max(int(longest), 1).bit_length())]


def typical_length(record: Record) -> int:
    """Return a number of snapshots that at least half of a record's trajectories have."""
    return statistics.median_high(record.lengths)


def _correlation(record: Record, lead: int) -> float:
    windows = record.sample(max(min(512, STORED // (lead * record.dim)), FEWEST_STARTS), lead + 1)
    assert windows is not None
    start, end = (states - states.mean(0) for states in (windows.states[0], windows.states[-1]))
    return float((start * end).sum() / (start.norm() * end.norm()))

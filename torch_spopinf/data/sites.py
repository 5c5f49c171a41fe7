"""A record of a lattice, seen site by site."""

from dataclasses import replace

import torch
from torch import Tensor

from torch_spopinf.data.record import Record, Run
from torch_spopinf.structure.lattice import Lattice, by_site

CONSERVED = 0.05  # of the change in mass that independent sites would give, which leaves room for rounding in a file
SAMPLE = 1 << 20  # values


def conserves_mass(record: Record, lattice: Lattice) -> bool:
    """Whether the lattice is closed, and no step changes any channel's sum by much."""
    sample = record.sample(max(SAMPLE // record.dim, 8))
    assert sample is not None
    changes = by_site(sample.states[1] - sample.states[0], lattice.channels)
    total = changes.sum(1).square().sum(0)
    independent = changes.square().sum((0, 1))
    return all(lattice.periodic) and bool((total <= CONSERVED**2 * independent).all())


def at_most(record: Record, transitions: int) -> Record:
    """Return a record, or if it has far more transitions than that, about so many from all over it."""
    sample = record.sample(transitions) if record.count() > 2 * transitions else None
    if sample is None:
        return record
    dt = record.dt if record.even else sample.dt.expand(1, len(sample.states[0]))
    return record.with_runs([Run(torch.stack(sample.states), dt)])


def pooled(record: Record, channels: int) -> Record:
    """Return the record of one site's `channels`, with all the sites as its members. One of one site is itself."""
    if channels == record.dim:
        return record

    def as_members(run: Run) -> Run:
        dt = run.dt.repeat_interleave(record.dim // channels, 1) if isinstance(run.dt, Tensor) else run.dt
        return Run(by_site(run.states, channels).flatten(1, 2), dt)

    lowest = by_site(record.lowest, channels).amin(0)
    highest = by_site(record.highest, channels).amax(0)
    return replace(record, runs=list(map(as_members, record.runs)), lowest=lowest, highest=highest, names=None)

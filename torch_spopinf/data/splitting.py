"""Cutting a record by time."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_spopinf.data.record import Record, Run
from torch_spopinf.data.settling import settled_part, settled_start
from torch_spopinf.structure.signals import Drive

LONG = 40  # snapshots; a shorter run is held out whole or not at all
SEVERAL = 4  # unless there are fewer such runs than this


class Split(NamedTuple):
    """A record, the part that is trained on, and any part that is held out."""

    whole: Record
    training: Record
    held_out: Record | None


def hold_out(
    record: Record, begin: float, end: float, lead_in: int = 0, transient: bool = True
) -> tuple[Record, Record]:
    """Return the rest of a record, and the stretch between two fractions of its settled part.

    The stretch also gets up to `lead_in` snapshots from before it, as the history of forecasts. `transient` says
    whether the rest keeps the record's opening transient.
    """
    short = sum(run.states.shape[1] for run in record.runs if len(run.states) < LONG)
    long = LONG if short >= SEVERAL else 0
    if not transient:
        return _cut(settled_part(record), begin, end, long, gap=-lead_in)
    return _cut(record, begin, end, long, opening=settled_start, gap=-lead_in)


def hold_out_end(record: Record, fraction: float, window: int, consecutive: bool) -> tuple[Record, Record]:
    """Return the earlier part of a record and its last `fraction`, which share no snapshot.

    A run gives up its own end if that leaves a `window` on both sides. `consecutive` says that the runs are the
    stretches of one trajectory, which has only one end.
    """
    smaller = min(fraction, 1 - fraction)
    return _cut(record, 1 - fraction, 1.0, math.inf if consecutive or not smaller else window / smaller + 1, gap=1)


def _cut(
    record: Record, begin: float, end: float, long: float, opening: Callable[[Any], int] = lambda _: 0, gap: int = 0
) -> tuple[Record, Record]:
    """Return the transitions outside and inside a stretch between two fractions of the time.

    A run of `long` snapshots or more is a time line of its own, counted from the end of its `opening`. The others are
    laid end to end on one line, a member at a time. The stretch starts `gap` snapshots late.
    """
    outside: list[Run] = []
    inside: list[Run] = []

    def cut_in_time(run: Run, first: int, last: int) -> None:
        outside.extend([run.cut(slice(first + 1)), run.cut(slice(last, None))])
        inside.append(run.cut(slice(max(first + gap, 0) if first else 0, last + 1)))

    def share_members(run: Run, first: int, last: int) -> None:
        outside.extend([run.cut(slice(None), slice(first)), run.cut(slice(None), slice(last, None))])
        inside.append(run.cut(slice(None), slice(first, last)))

    line, passed = sum(run.transitions for run in record.runs if len(run.states) < long), 0
    for run in record.runs:
        steps = len(run.states) - 1
        if len(run.states) >= long:
            start = opening(run.states)
            cut_in_time(run, *(start + round(share * (steps - start)) for share in (begin, end)))
            continue
        first, last = (min(max(round(share * line) - passed, 0), run.transitions) for share in (begin, end))
        passed += run.transitions
        if first == last:
            outside.append(run)
        elif run.states.shape[1] == 1:
            cut_in_time(run, first, last)
        else:
            share_members(run, first // steps, last // steps)
    return record.with_runs(outside), record.with_runs(inside)


def thinned(record: Record, stride: int) -> Record:
    """Return every `stride`-th snapshot of a record. Each input becomes its mean over the longer step."""

    if stride == 1:
        return record

    def thin(run: Run) -> Run:
        states, (inputs, times) = run.states[::stride], run.drive
        drive = Drive(None if inputs is None else _means(inputs, stride), None if times is None else times[::stride])
        if isinstance(run.dt, float):
            return Run(states, run.dt * stride, drive)
        steps = run.dt[: (len(states) - 1) * stride]
        return Run(states, steps.reshape(len(states) - 1, stride, steps.shape[1]).sum(1), drive)

    return record.with_runs([thin(run) for run in record.runs])


def _means(inputs: Tensor, stride: int) -> Tensor:
    """The last snapshot starts no step, and keeps its own value."""
    steps = (len(inputs) - 1) // stride
    return torch.cat([inputs[: steps * stride].unflatten(0, (steps, stride)).mean(1), inputs[steps * stride][None]])

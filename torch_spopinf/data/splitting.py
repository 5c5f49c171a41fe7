"""Cutting a record into a part to fit and a part to hold out: by time, or into whole runs if it has many."""

import math
import statistics
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_spopinf.data.record import Record, Run
from torch_spopinf.data.settling import settled_part, settled_start
from torch_spopinf.data.stationarity import changes_with_age
from torch_spopinf.structure.signals import Drive

LONG = 40  # snapshots; a shorter run is held out whole or not at all
SEVERAL = 4  # unless there are fewer such runs than this
MANY = 8  # trajectories, from which any are held out whole
FORECAST_ROWS = 6  # the fewest snapshots on which training can roll a forecast out
QUARTERS = ((0.75, 1.0), (0.25, 0.5), (0.5, 0.75), (0.0, 0.25))  # held out in turn


class Split(NamedTuple):
    """A record, the part that is trained on, and any part that is held out."""

    whole: Record
    training: Record
    held_out: Record | None


def has_many_runs(record: Record) -> bool:
    """Return whether a record is a family of separate trajectories, none of which is a large part of it."""
    lengths = record.lengths
    return not record.consecutive and len(lengths) >= MANY and SEVERAL * max(lengths) <= sum(lengths)


def hold_out_runs(record: Record, share: float, phase: float = 0.5) -> tuple[Record, Record]:
    """Return the rest of a record, and a `share` of its trajectories, each of them whole.

    They are taken at even intervals, because a family is often sorted by a parameter, and its last runs would test
    extrapolation alone. The `phase`, from 0 to 1, says where in each interval.
    """
    count = len(record.lengths)
    wanted = min(max(round(share * count), 1), count - 1)
    is_held = torch.zeros(count, dtype=torch.bool, device="cpu")
    is_held[[int((number + phase) * count / wanted) for number in range(wanted)]] = True
    return _trajectories(record, ~is_held), _trajectories(record, is_held)


def _trajectories(record: Record, chosen: Tensor) -> Record:
    runs = []
    for run, mask in zip(record.runs, chosen.split([run.states.shape[1] for run in record.runs]), strict=True):
        if mask.all():
            runs.append(run)
        elif mask.any():
            runs.append(run.cut(slice(None), mask.nonzero()[:, 0].to(record.device)))
    return record.with_runs(runs)


def folds(record: Record, stationary: bool, lead_in: int) -> Iterator[tuple[Record, Record, Record]]:
    """Yield the four folds of a cross-validation: the rest, the rest without its transient, and the held-out part.

    The opening transient of a `stationary` record is never held out. `lead_in` is as in `hold_out`.
    """
    for begin, end in QUARTERS:
        if has_many_runs(record):
            rest, held = hold_out_runs(record, end - begin, phase=(begin + end) / 2)
            yield rest, settled_part(rest), settled_part(held) if stationary else held
        elif stationary:
            rest, held = hold_out(record, begin, end, lead_in)
            yield rest, hold_out(record, begin, end, transient=False)[0], held
        else:
            rest, held = _cut(record, begin, end, _shortest_to_cut(record), gap=-lead_in)
            yield rest, rest, held


def hold_out(
    record: Record, begin: float, end: float, lead_in: int = 0, transient: bool = True
) -> tuple[Record, Record]:
    """Return the rest of a record, and the stretch between two fractions of its settled part.

    The stretch also gets up to `lead_in` snapshots from before it, as the history of forecasts. `transient` says
    whether the rest keeps the record's opening transient.
    """
    long = _shortest_to_cut(record)
    if not transient:
        return _cut(settled_part(record), begin, end, long, gap=-lead_in)
    return _cut(record, begin, end, long, opening=settled_start, gap=-lead_in)


def hold_out_for_training(record: Record, fraction: float, window: int) -> tuple[Record, Record]:
    """Return the part of a record to train on, and a `fraction` to validate on. They share no snapshot.

    A run gives up its own end, if that leaves a `window` on both sides. The stretches of one trajectory have only one
    end. A family of many runs gives up whole runs instead, if their ends would not do.
    """
    if has_many_runs(record) and round(fraction * len(record.lengths)) >= 1 and _ends_will_not_do(record, fraction):
        return hold_out_runs(record, fraction)
    smaller = min(fraction, 1 - fraction)
    long = math.inf if record.consecutive or not smaller else window / smaller + 1
    return _cut(record, 1 - fraction, 1.0, long, gap=1)


def _ends_will_not_do(record: Record, fraction: float) -> bool:
    """Whether the ends of the runs are too short to validate forecasts on, or unlike the rest of the runs."""
    length = statistics.median_high(record.lengths)
    if length < FORECAST_ROWS:  # pairs and the like have no end to give, so the last of them are held out
        return False
    if record.stationary is False or fraction * length < 2 * FORECAST_ROWS:
        return True
    return changes_with_age(record, record.lowest.new_ones(1, 1))


def _shortest_to_cut(record: Record) -> int:
    short = sum(rows < LONG for rows in record.lengths)
    return LONG if short >= SEVERAL else 0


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

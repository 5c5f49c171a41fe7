"""Holding out a part of a record."""

from torch_spopinf.data.record import Record, Run
from torch_spopinf.data.settling import settled_start

LONG = 40  # a shorter run is held out whole or not at all
SEVERAL = 4  # unless there are fewer such runs than this


def hold_out(record: Record, begin: float, end: float) -> tuple[Record, Record]:
    """Return the rest of a record, and the stretch between two fractions of its settled part.

    A long run is cut in time, and its opening transient always stays in the rest. Short runs and separate pairs are
    shared out in their order. No transition is in both parts.
    """
    kept: list[Run] = []
    held: list[Run] = []
    short = sum(run.states.shape[1] for run in record.runs if len(run.states) < LONG)
    seen = 0
    for run in record.runs:
        if len(run.states) >= LONG or short < SEVERAL:
            start = settled_start(run.states)
            first, last = (start + round(share * (len(run.states) - 1 - start)) for share in (begin, end))
            kept += [run.cut(slice(first + 1)), run.cut(slice(last, None))]
            held.append(run.cut(slice(first, last + 1)))
        else:
            first, last = (max(round(share * short) - seen, 0) for share in (begin, end))
            kept += [run.cut(slice(None), slice(first)), run.cut(slice(None), slice(last, None))]
            held.append(run.cut(slice(None), slice(first, last)))
            seen += run.states.shape[1]
    return record.with_runs(kept), record.with_runs(held)


def thinned(record: Record, stride: int) -> Record:
    """Return every `stride`-th snapshot of a record."""

    def thin(run: Run) -> Run:
        states = run.states[::stride]
        if isinstance(run.dt, float):
            return Run(states, run.dt * stride)
        steps = run.dt[: (len(states) - 1) * stride]
        return Run(states, steps.reshape(len(states) - 1, stride, steps.shape[1]).sum(1))

    return record.with_runs([thin(run) for run in record.runs])

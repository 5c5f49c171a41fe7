"""Holding out the end of a record."""

from collections.abc import Sequence

from torch_spopinf.data.record import Record, Run


def split_by_time(record: Record, fraction: float, window: int, consecutive: bool) -> tuple[Record, Record]:
    """Return the earlier part of a record and its last `fraction`. They share no snapshot.

    `consecutive` says that the runs are the stretches of one trajectory, which then has one end. Otherwise each run
    gives up its own end, except those too short to leave a window on both sides: the last of these go whole.
    """

    def is_long(run: Run) -> bool:
        return not consecutive and min(fraction, 1 - fraction) * (len(run.states) - 1) >= window

    groups = [[run] for run in record.runs if is_long(run)] + [[run for run in record.runs if not is_long(run)]]
    early: list[Run] = []
    late: list[Run] = []
    for group in groups:
        remaining = round((1 - fraction) * _transitions(group))
        for run in group:
            steps, members = len(run.states) - 1, run.states.shape[1]
            kept = min(remaining, steps * members)
            if members == 1 or is_long(run):
                cut = kept // members + (kept > 0)
                early.append(run.cut(slice(cut)))
                late.append(run.cut(slice(cut, None)))
            else:
                early.append(run.cut(slice(None), slice(kept // steps)))
                late.append(run.cut(slice(None), slice(kept // steps, None)))
            remaining -= kept
    return record.with_runs(early), record.with_runs(late)


def _transitions(runs: Sequence[Run]) -> int:
    return sum((len(run.states) - 1) * run.states.shape[1] for run in runs)

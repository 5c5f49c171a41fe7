"""Records at one step, for models and scores that count time in steps."""

import torch
from torch import Tensor

from torch_spopinf.data import gaps
from torch_spopinf.data.record import Record, Run
from torch_spopinf.errors import DataError

JITTER = 0.02  # steps within this share of the usual one count as equal to it
SKIPPED = 1.5  # a step this many times the usual one has skipped a snapshot
MOST_GAPS = 0.2  # the share of the steps that may be such gaps
MONTH = 365.2425 / 12  # days
DAYS_ADRIFT = 3  # how far monthly stamps may move within their month: its middle and its end do, by this much
_MONTHS_A_STEP = (1, 2, 3, 4, 6)  # the parts into which a year is divided


def at_one_step(record: Record, purpose: str) -> Record:
    """Return the record with one step for all its transitions, split wherever snapshots were skipped.

    Calendar months and quarters count as even. `purpose` names what needs this, for the error.
    """
    record.require_trajectories(purpose)
    if record.even:
        return record
    steps = [_steps(run) for run in record.runs]
    every = torch.cat([part.flatten() for part in steps])
    longest = SKIPPED * every.median()
    regular = every[every < longest]
    step = _common_step(regular)
    if step is None or len(regular) < (1 - MOST_GAPS) * len(every):
        raise DataError(
            f"{purpose} needs an evenly spaced record, but the steps run from {every.min():.4g} to {every.max():.4g}. "
            "Interpolate the record to one step, or mark missing snapshots by rows of NaN."
        )
    parts = [gaps.split(run._replace(dt=step), dt < longest) for run, dt in zip(record.runs, steps, strict=True)]
    return record.with_runs([run for part in parts for run in part])


def _steps(run: Run) -> Tensor:
    steps = torch.as_tensor(run.dt, dtype=torch.float64, device=run.states.device)
    return steps.expand(len(run.states) - 1, run.states.shape[1])


def _common_step(steps: Tensor) -> float | None:
    if _are_months(steps):
        return MONTH * float(steps.max()) / 31
    return float(steps.mean()) if (steps / steps.median() - 1).abs().max() <= JITTER else _part_of_year(steps)


def _part_of_year(steps: Tensor) -> float | None:
    """Return the mean length of a month, a quarter or the like, if the steps are those in days or in decimal years."""
    for unit in (1.0, 12 * MONTH):
        days = unit * steps
        for length in (MONTH * months for months in _MONTHS_A_STEP):
            if (days - length).abs().max() <= DAYS_ADRIFT and abs(days.mean() / length - 1) <= JITTER:
                return length / unit
    return None


def _are_months(steps: Tensor) -> bool:
    """Whether the steps are 28 to 31 days in some unit. Stamps in mid-month are whole or half days apart."""
    halves = 62 * steps / steps.max()
    return bool((halves - halves.round()).abs().max() < 0.1 and 55.5 < halves.min() < 61.5)

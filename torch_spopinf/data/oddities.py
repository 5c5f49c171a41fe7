"""Features of a record that mislead a fit, though no value is missing."""

import math

import torch
from torch import Tensor

from torch_spopinf._devices import median_along
from torch_spopinf.data.record import Record
from torch_spopinf.errors import warn

START_UP = 20  # a solver's start-up lasts at most this many rows
RINGING = 3  # the steps after a spike that may still feel it
SPIKE = 10.0  # noise does not make one step this many times the largest of all later ones
LEAST_SETTLED = 30  # with fewer later steps, their largest says little
MOST_STACKED = 8  # variables in one field
OTHER_UNIT = 100.0  # a variable this much smaller than another holds 1e-4 of the energy, which no usual rank keeps
GROWTH_STAGES = 5  # a record grows if each of these stages lies further out than the one before
LEAST_GROWTH = 1.5  # and the last by this factor further than the first
TURNS = (360.0, 2 * math.pi)  # of an angle, in degrees and in radians
WRAP = 0.25  # of a turn: the most that an angle which is resolved in time moves in one step
NEARLY = 0.9  # of a turn, which an angle that wraps around spans
MOST_ANGLES = 8  # states that are looked at for that
SAMPLE = 2**20  # values looked at


def start_up_rows(states: Tensor) -> int:
    """Return how many opening rows of ``(time, ...)`` end in a jump far beyond any that follows; 0 if none does."""
    head = states[: max(SAMPLE // states[0].numel(), 2 * LEAST_SETTLED)].flatten(1).double()
    steps = head.diff(dim=0).abs().nan_to_num(0.0)
    for row in reversed(range(min(START_UP, len(steps) - RINGING - LEAST_SETTLED))):
        later = steps[row + 1 + RINGING :].amax(0)
        if ((steps[row] > SPIKE * later) & (later > 0)).any():
            return row + 1
    return 0


def stacked_variables(snapshots: Tensor) -> int:
    """Return the number of equal parts of a field of which one varies far less than another throughout; else 1."""
    sample = snapshots[:: 1 + len(snapshots) // max(SAMPLE // snapshots[0].numel(), 16)].flatten(1).double()
    spread = (sample - sample.nanmean(0)).abs().nanmean(0)
    for count in range(2, MOST_STACKED + 1):
        if len(spread) % count == 0:
            parts = spread.view(count, -1)
            largest = parts.nan_to_num(0.0).amax(1)
            typical = median_along(parts, 1).nan_to_num(0.0)
            if ((largest > 0) & (OTHER_UNIT * largest < typical.max())).any():
                return count
    return 1


def keeps_growing(states: Tensor) -> bool:
    """Whether trajectories ``(time, batch, r)`` move away from their start, or from zero, to the end of the record."""
    sample = states[:: 1 + states.numel() // SAMPLE].double()
    if len(sample) < GROWTH_STAGES:
        return False
    for offsets in (sample - sample[0], sample):
        sizes = torch.stack([stage.square().mean().sqrt() for stage in offsets.tensor_split(GROWTH_STAGES)])
        if (sizes.diff() > 0).all() and sizes[-1] > LEAST_GROWTH * sizes[0] and sizes.diff().argmax() > 0:
            return True
    return False


def constant_states(trajectories: list[Tensor]) -> list[int]:
    """Return the states of trajectories ``(time, ..., r)`` that hold one value throughout."""
    first = trajectories[0].flatten(0, -2)[0]
    same = torch.ones_like(first, dtype=torch.bool)
    for block in (block for states in trajectories for block in states.split(max(SAMPLE // states[0].numel(), 1))):
        same &= (block.flatten(0, -2) == first).all(0)
        if not same.any():
            break
    return same.nonzero()[:, 0].tolist()


def warn_of_wrapping(record: Record) -> None:
    """Warn of a state that spans one turn and jumps by a whole turn, but otherwise moves little in a step."""
    widths = (record.highest - record.lowest).tolist()
    for turn in TURNS:
        for state in [state for state, width in enumerate(widths) if NEARLY * turn < width <= turn][:MOST_ANGLES]:
            steps = torch.cat([run.states[:SAMPLE, :, state].diff(dim=0).abs().flatten() for run in record.runs])
            small = steps < WRAP * turn
            jumps = steps > (1 - WRAP) * turn
            if len(steps) > LEAST_SETTLED and jumps.any() and (small | jumps).all() and steps[small].any():
                warn(
                    f"{record.names[state] if record.names else f'State {state}'} jumps by about {turn:.4g}, as an "
                    "angle does where it wraps around. A model takes each jump for noise. Unwrap it, or use its sine "
                    "and cosine."
                )
                return

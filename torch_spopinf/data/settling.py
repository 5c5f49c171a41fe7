"""Where a record's opening transient ends."""

from typing import Any

import torch

from torch_spopinf._tensors import as_tensor
from torch_spopinf.data.record import Record

BLOCKS = 40
LATEST = 28  # a transient may take up to 70% of the record
EXCESS = 4.0  # how much more the opening blocks must stray than the settled ones do, in mean square


def settled_start(states: Any) -> int:
    """Return the first snapshot of ``(time, r)`` or ``(time, batch, r)`` after an opening transient; 0 if it has none.

    NaN entries are ignored.
    """
    states = as_tensor(states, "states").detach()
    start = _transient(states)
    # The bulk of a transient hides its tail, which shows once the bulk is gone.
    return min(start + _transient(states[start:]), len(states) * LATEST // BLOCKS) if start else 0


def settled_part(record: Record) -> Record:
    """Return a record without the opening transient of each run."""
    return record.with_runs([run.cut(slice(settled_start(run.states), None)) for run in record.runs])


def _transient(states: torch.Tensor) -> int:
    """Return the length of the opening stretch that is unlike the rest.

    The record is cut into blocks, each described by its means and spreads. The cut is where the remaining blocks give
    the smallest standard error (the marginal standard error rule), as far as it stands up to `_confirmed`.
    """
    length = len(states) // BLOCKS
    if length < 2:
        return 0
    blocks = states[: length * BLOCKS].unflatten(0, (BLOCKS, length))[:, :: max(length // 2000, 1)]
    blocks = blocks.reshape(BLOCKS, -1, states.shape[-1] if states.ndim > 1 else 1).double()
    offsets = blocks - blocks[LATEST:].flatten(0, 1).nanmean(0)
    summary = torch.cat([offsets.nanmean(1), offsets.square().nanmean(1).sqrt()], dim=1)
    size = offsets.square().flatten(0, 1).nanmean(0).sqrt().repeat(2)
    summary = (summary / size).nan_to_num(nan=torch.nan, posinf=0, neginf=0)

    def strays(cut: int) -> torch.Tensor:
        return (summary - summary[cut:].nanmean(0)).square().nanmean(1)

    cut = int(torch.stack([strays(cut)[cut:].nanmean() / (BLOCKS - cut) for cut in range(LATEST + 1)]).argmin())
    return length * _confirmed(*strays(cut).tensor_split([cut]))


def _confirmed(opening: torch.Tensor, settled: torch.Tensor) -> int:
    """Return how many opening blocks are a transient, given how far each block strays.

    The very first and the opening as a whole must stray far more than the rest does. If most of the opening does not,
    it holds bursts, which belong to the climate, and only the blocks before the first ordinary one go.
    """
    leading = int((opening > 2 * settled.nan_to_num().max()).cumprod(0).sum())
    if not (leading and opening.nanmean() > EXCESS * settled.nanmean()):
        return 0
    return len(opening) if opening.nanmedian() > settled.nan_to_num().max() else leading

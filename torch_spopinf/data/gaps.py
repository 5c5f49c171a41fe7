"""Finding missing values, and splitting a run around them."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_spopinf._devices import median_along
from torch_spopinf.data.record import Record, Run
from torch_spopinf.errors import warn, wording

FILL = 9.9e19  # the smallest common fill value is 1e20, less its rounding in float32
ALWAYS_FILL = 1e35
BLOCK = 1 << 20  # entries scanned at a time


def extent(states: Tensor) -> tuple[Tensor, Tensor]:
    """Return each component's lowest and highest value in ``(time, batch, r)``; NaN where it holds one."""
    dim = states.shape[-1]
    lows = []
    highs = []
    for block in states.split(_block_length(states)):
        table = block.reshape(-1, dim)
        # A reduction down a few columns does not vectorise, so fold the table into a wide one.
        folded = len(table) // 64 * 64 if table.is_contiguous() else 0
        for part in (table[:folded].reshape(-1, 64 * dim), table[folded:]):
            if len(part):
                lows.append(part.amin(0).view(-1, dim))
                highs.append(part.amax(0).view(-1, dim))
    return torch.cat(lows).amin(0).double(), torch.cat(highs).amax(0).double()


def missing_limit(states: Tensor) -> Tensor:
    """Return for each component the size from which a value is a fill value: 1e20, unless the data are that large."""
    sample = states[:: max(states.numel() // BLOCK, 1)].flatten(0, 1).double().abs()
    small = sample.where((sample > 0) & (sample < FILL), torch.nan)
    large = sample.where((sample >= FILL) & (sample < ALWAYS_FILL), torch.nan)
    varied = (large - median_along(large, 0)).abs().nansum(0) > 0  # a marker is one value, repeated
    huge_data = varied & ~(median_along(small, 0) < 1e12)
    return torch.full_like(sample[0], FILL).masked_fill(huge_data, ALWAYS_FILL)


def present(states: Tensor, limit: Tensor) -> Tensor:
    """Return which snapshots of ``(time, batch, r)`` have no missing value, shape ``(time, batch)``."""
    return torch.cat([(block.abs() < limit).all(-1) for block in states.split(_block_length(states))])


def split(run: Run, usable: Tensor) -> list[Run]:
    """Return the stretches of a run whose transitions are all usable, given a mask ``(time - 1, batch)``."""
    whole = usable.all(0)
    runs = [run.cut(slice(None), whole)] if whole.any() else []
    edges = pad((usable & ~whole).T.to(torch.int8), (1, 1)).diff()
    starts = (edges == 1).nonzero().tolist()
    stops = (edges == -1).nonzero()[:, 1].tolist()
    for (member, start), stop in zip(starts, stops, strict=True):
        runs.append(run.cut(slice(start, stop + 1), slice(member, member + 1)))
    return runs


def _block_length(states: Tensor) -> int:
    return max(BLOCK // states[0].numel(), 1)


def warn_of_losses(record: Record, length: int = 2) -> None:
    """Warn if the gaps cost a fit most of its stretches of so many snapshots."""
    whole = record.count() + record.skipped
    left = record.count(length)
    if min(whole - left, record.skipped * (length - 1)) > whole / 2:
        lost = (
            "transitions are left"
            if length == 2
            else f"steps have a past of {length - 2}, so the memory loses its rows or its lags"
        )
        remedy = wording("Use fit_to_observations", "Add --from-observations")
        warn(f"Because of the gaps, only {left:,} of {whole:,} {lost}. {remedy}, which uses every value.")

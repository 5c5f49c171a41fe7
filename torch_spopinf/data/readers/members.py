"""Tables that hold several trajectories, told apart by a column."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch

from torch_spopinf._limits import require_memory
from torch_spopinf.data.readers.request import Request
from torch_spopinf.data.readers.selection import select
from torch_spopinf.data.readers.series import Arrays, Places, Series
from torch_spopinf.errors import DataError, reader_option

_MEMBER, _TIME = "member", "time"  # as the command writes them


def member_index(request: Request, names: Sequence[str] | None, width: int) -> int | None:
    """Return the column that names each row's trajectory, if there is one."""
    if request.member_column is not None:
        first, *others = select(request.member_column, names, width)
        if others:
            raise DataError(f"One column names the member. Give only that as {reader_option('member_column')}.")
        return first
    if not request.find_members or not names or _MEMBER not in names:
        return None
    column, chosen = names.index(_MEMBER), request.chosen_columns
    return None if chosen is not None and column in select(chosen, names, width) else column


def members_clock(names: Sequence[str] | None) -> list[int]:
    """Return the time column of an ensemble that the command wrote."""
    return [names.index(_TIME)] if names and _TIME in names else []


def split_members(arrays: Arrays) -> list[Arrays]:
    """Return each member's rows, with the members in the order in which they first appear."""
    if arrays.members is None:
        return [arrays]
    _, first, member, counts = np.unique(arrays.members, return_index=True, return_inverse=True, return_counts=True)
    if counts.max() == 1:
        raise DataError(f"No member has more than one row. Choose another {reader_option('member_column')}.")
    rows = np.split(np.argsort(member, kind="stable"), np.cumsum(counts)[:-1])
    return [arrays.take(rows[index]) for index in np.argsort(first)]


def stack_members(members: list[Series]) -> Series:
    """Return ``(time, members, r)``, with NaN before a member starts and after it ends."""
    first = members[0]
    if len(members) == 1:
        return first
    clocks = [np.arange(len(m.states)) if m.times is None else m.times.numpy() for m in members]
    times = np.unique(np.concatenate(clocks))
    require_memory(8.0 * len(times) * len(members) * first.states[0].numel(), "Aligning the members", "Keep fewer.")
    states = first.states.new_full((len(times), len(members), *first.states.shape[1:]), torch.nan)
    for index, (member, clock) in enumerate(zip(members, clocks, strict=True)):
        rows = np.searchsorted(times, clock)
        if len(astray := np.flatnonzero(np.diff(rows) < 1)):
            raise DataError(f"A member's time repeats or runs backwards at {member.places.of(astray[0] + 1)}. Sort it.")
        if len(rows) > 1 and np.diff(rows).min() > 1:
            raise DataError("The members have different time stamps, so they make no array. Save each as a file.")
        states[rows, index] = member.states
    stamps = None if first.times is None else torch.from_numpy(times)
    return replace(first, states=states, times=stamps, places=Places(), has_members=True)

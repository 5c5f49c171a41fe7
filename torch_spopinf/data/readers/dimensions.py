"""Giving a file's variables the axes that a user names, and taking an axis of members out of them."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from torch_spopinf.data.axes import is_channel_name, is_member_name
from torch_spopinf.data.readers.formats import Variable
from torch_spopinf.data.readers.selection import plain
from torch_spopinf.errors import DataError, reader_option, warn

FEWEST_STEPS = 3  # groups of a file that make a series
SAMPLE = 1 << 16  # values that are looked at
SAMPLES_APART = 0.8  # neighbours along a time differ by less than this share of what distant rows do


def with_axes(variable: Variable, axes: Sequence[str]) -> Variable:
    """Return a variable with these names for its axes, ordered as members, time, channels and space.

    A scalar field beside a vector field has no axis of channels, so that name is left out for it.
    """
    names = list(axes)
    if len(names) == len(variable.shape) + 1:
        names = [name for name in names if not is_channel_name(name)]
    if len(names) != len(variable.shape):
        raise DataError(
            f"{plain(variable.name) or 'The array'} has shape {variable.shape}, but {len(axes)} axes are named. Give "
            f"{reader_option('axes')} one name for each."
        )
    time = next(axis for axis, name in enumerate(names) if name in ("time", "t"))
    order = sorted(
        range(len(names)), key=lambda n: (not is_member_name(names[n]), n != time, not is_channel_name(names[n]))
    )
    return replace(
        variable,
        shape=tuple(variable.shape[axis] for axis in order),
        load=lambda: variable.load().transpose(order),
        dimensions=tuple(names[axis] for axis in order),
        time_axis=order.index(time),
    )


def member_dimension(variables: Sequence[Variable], stated: object = None) -> str | None:
    """Return the dimension of members that all the variables have beside their time: the `stated` one, if any."""
    shared = [name for name in variables[0].dimensions if all(name in each.dimensions for each in variables)]
    if any(variable.time_axis is None for variable in variables):
        return None
    return next((name for name in shared if (is_member_name(name) if stated is None else name == stated)), None)


def members_in_turn(variable: Variable, dimension: str) -> Variable:
    """Return a variable whose members follow one another along its time axis, which comes first."""
    assert variable.time_axis is not None
    first = [variable.dimensions.index(dimension), variable.time_axis]
    rest = [axis for axis in range(len(variable.shape)) if axis not in first]
    shape = (variable.shape[first[0]] * variable.shape[first[1]], *(variable.shape[axis] for axis in rest))
    return replace(
        variable,
        shape=shape,
        load=lambda: variable.load().transpose(*first, *rest).reshape(shape),
        mapped=False,
        dimensions=tuple(variable.dimensions[axis] for axis in (variable.time_axis, *rest)),
        time_axis=0,
    )


def warn_if_samples_come_first(states: np.ndarray) -> None:
    """Warn if a bare array ``(n, m, ...)`` has unrelated rows along its first axis and a motion along its second."""
    if states.ndim < 3 or min(states.shape[:2]) < 4:
        return
    corner = np.asarray(states[:32, :32], dtype=float).reshape(min(len(states), 32), min(states.shape[1], 32), -1)
    corner = corner[..., : SAMPLE // (32 * 32)]
    if not np.isfinite(corner).all():
        return
    first, second = (np.abs(np.diff(corner, axis=axis)).mean() for axis in (0, 1))
    distant = np.abs(corner - np.roll(corner, len(corner) // 2, axis=0)).mean()
    if first > SAMPLES_APART * distant and 2 * second < first:
        axes = ",".join(["member", "time", *"zyx"[5 - states.ndim :]])
        warn(
            f"The first axis of the array {states.shape} was read as time, but its rows are unrelated, and it changes "
            f"smoothly along the second. If it holds separate runs, give {reader_option('axes', axes)}."
        )


def refuse_group_for_each_step(variables: Sequence[Variable]) -> None:
    """Raise if a file holds one numbered group for each time step."""
    patterns = {(re.sub(r"\d+", "*", each.name), each.shape) for each in variables if "/" in each.name}
    for pattern, shape in patterns:
        count = sum(re.sub(r"\d+", "*", each.name) == pattern and each.shape == shape for each in variables)
        if count >= FEWEST_STEPS and "*" in pattern.rpartition("/")[0]:
            raise DataError(
                f"It holds {count} numbered groups, {plain(pattern)} {shape}. If there is one group for each time "
                "step, stack them in the order of their numbers, and save that as one array (time, ...). If each is a "
                f"run, choose one with {reader_option('variables')}."
            )

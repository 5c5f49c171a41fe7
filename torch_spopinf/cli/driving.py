"""A file's inputs, and the length of its season."""

from argparse import Namespace
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch

from torch_spopinf.data.labels import labelled
from torch_spopinf.data.readers import Series
from torch_spopinf.data.readers.reading import read_members
from torch_spopinf.data.readers.request import Request
from torch_spopinf.data.timeline import clock_from_zero
from torch_spopinf.errors import DataError, quietly

_YEARS = {"days": 365.2425, "months": 12.0, "years": 1.0}
_MODEL_CALENDARS = {"noleap": 365.0, "365_day": 365.0, "all_leap": 366.0, "366_day": 366.0, "360_day": 360.0}


def read_inputs(path: Path, selection: str | list[str], options: dict[str, Any]) -> list[Series]:
    """Return each trajectory's inputs ``(time, m)``, which are columns of a file or else variables of it."""

    def read(**choice: Any) -> list[Series]:
        with quietly():  # whatever is odd about the file is said when its states are read
            return read_members(path, Request(**options | choice, find_members=True))

    try:
        return read(columns=selection)
    except DataError as error:
        try:
            return read(columns=None, variables=selection)
        except DataError:
            raise DataError(
                f"Cannot read the inputs, which need a value for each row, even if they are constant. {error}"
            ) from None


def without_inputs(series: Series, inputs: Series, options: dict[str, Any], path: Path) -> Series:
    """Return a file's states. Unless they were chosen, they are all the columns that are not inputs."""
    states = series.states
    if len(inputs.states) != len(states):
        raise DataError(
            f"{path} has {len(states)} rows of states and {len(inputs.states)} of inputs. Give one of each a time."
        )
    if states.shape[:-1] != inputs.states.shape[:-1]:
        return series
    kept = list(range(states.shape[-1]))
    for number, column in enumerate(inputs.states.double().unbind(-1)):
        alike = [n for n in kept if torch.allclose(states[..., n].double(), column, 0, 0, equal_nan=True)]
        named = [n for n in alike if series.names and inputs.names and series.names[n] == inputs.names[number]]
        kept = [n for n in kept if n not in (named or alike)[:1]]
    if len(kept) == states.shape[-1]:
        return series
    if options["columns"] is not None or not kept:
        raise DataError(f"A column of {path} cannot be both a state and an input. Change --columns or --inputs.")
    names = None if series.names is None else [series.names[n] for n in kept]
    return replace(series, states=states[..., kept], names=names, variable_sizes=None, grid=None)


def period_of(arguments: Namespace, series: Series, path: Path) -> float | None:
    """Return ``--period`` on the model's clock."""
    if arguments.period != "year":
        return arguments.period
    calendar = series.grid.clock.get("calendar", "") if series.grid else ""
    year = _MODEL_CALENDARS.get(calendar.lower()) or _YEARS.get(series.time_unit or arguments.time_unit or "")
    if year is None:
        raise DataError(
            f"{path} has no dates, so --period year has no length. Give --time-column, or the period as a number in "
            "the unit of time, such as --period 12 for months."
        )
    clock = clock_from_zero(labelled(series).stamps, arguments.dt)
    return year * (1.0 if clock is None else clock.scale)

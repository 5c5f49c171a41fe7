"""A file's inputs, and where its rows lie in the season."""

from argparse import Namespace
from dataclasses import replace
from datetime import datetime, timedelta
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_spopinf.cli.timeline import Timeline
from torch_spopinf.data.clock import Clock
from torch_spopinf.data.labels import labelled
from torch_spopinf.data.readers import Series
from torch_spopinf.data.readers.reading import read_members
from torch_spopinf.data.readers.request import Request
from torch_spopinf.errors import DataError, quietly

_ORIGIN = datetime(1970, 1, 1)
_YEARS = {"days": 365.2425, "months": 12.0, "years": 1.0}
_MODEL_CALENDARS = {"noleap": 365.0, "365_day": 365.0, "all_leap": 366.0, "366_day": 366.0, "360_day": 360.0}
_SAME_UNIT = 0.01  # a step this close to the stamps' own only corrects their rounding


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
            raise DataError(f"Cannot read the inputs. {error}") from None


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


def model_times(series: Series, dt: float | None, t0: float | None) -> Tensor:
    """Return the time of each row on a model's clock, whose step for this file is `dt` if that is given.

    Dates count from 1970, in days or else in steps of `dt`, so that every file puts the season at the same phase.
    """
    if series.times is None or (scale := _time_scale(series, dt)) is None:
        return (t0 or 0.0) + (dt or 0.0) * torch.arange(len(series.states), dtype=torch.float64)
    if t0 is not None:
        raise DataError("The file's time stamps already say when it starts. Leave out --t0.")
    return scale * (series.times + (0.0 if series.epoch is None else (series.epoch - _ORIGIN) / timedelta(days=1)))


def clock_for(series: Series, dt: float | None) -> Clock:
    """Return the rule of `model_times`, unless `dt` treats stamps with gaps as even and so sets them aside."""
    stamps, scale = labelled(series).stamps, _time_scale(series, dt)
    if stamps is None or scale is None or (dt is not None and stamps.has_gaps()):
        return Clock()
    return Clock(0.0, scale, stamps.dated)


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
    return year * (_time_scale(series, arguments.dt) or 1.0)


def _time_scale(series: Series, dt: float | None) -> float | None:
    """Return the model's time in one unit of the stamps, or None if `dt` overrides stamps that give no step."""
    if series.times is None:
        return None
    if dt is None:
        return 1.0
    step = Timeline(np.asarray(series.times), epoch=series.epoch).even_step()
    if step is None:
        return 1.0 if len(series.times) == 1 else None
    return 1.0 if abs(dt / step - 1) < _SAME_UNIT else dt / step

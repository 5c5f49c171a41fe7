"""The time stamps of a record on their calendar: their step, and how they go on."""

from dataclasses import dataclass, replace
from datetime import datetime
from functools import cached_property
from typing import Self

import numpy as np
import torch
from torch import Tensor

from torch_spopinf.data.checks import as_record
from torch_spopinf.data.clock import Clock
from torch_spopinf.data.labels import Stamps
from torch_spopinf.data.regular import DAYS_ADRIFT, MONTH, at_one_step
from torch_spopinf.errors import DataError, option

_DAY = np.timedelta64(86_400_000_000, "us")
_SHORTEST_MONTH = 28
_LEAST_WEEKENDS = 2  # one weekend without rows may be a gap like any other
ROUNDED = 0.01  # a step this close to the stamps' own only corrects their rounding
_MONDAY = np.datetime64("1970-01-05")


@dataclass(frozen=True)
class Timeline:
    """Times ``(time,)`` in the record's own unit. With an `epoch` they are dates, in days since then."""

    times: np.ndarray
    unit: str | None = None
    epoch: datetime | None = None
    clock: dict[str, str] | None = None  # CF's units and calendar
    weekdays: bool = False  # whether Monday is one step after Friday

    @classmethod
    def of(cls, stamps: Stamps) -> Self:
        return cls(stamps.numbers(), epoch=datetime(1970, 1, 1) if stamps.dated else None)

    def by_weekdays(self) -> Self:
        """Return the timeline that leaves out weekends, if the stamps are daily and none is on a weekend."""
        known = self.times[np.isfinite(self.times)]
        if self.epoch is None or len(known) < 2:
            return self
        dates = self.dates(known)
        days, steps = dates.astype("M8[D]"), np.diff(dates) / _DAY
        daily = (steps % 1 == 0).all() and steps.min() == np.median(steps) == 1
        weekends = np.busday_count(days[0], days[-1], weekmask="Sun")
        return replace(self, weekdays=bool(daily and weekends >= _LEAST_WEEKENDS and np.is_busday(days).all()))

    @cached_property
    def months(self) -> int:
        """The calendar months in a step, or 0 if the stamps do not go by months."""
        known = self.times[np.isfinite(self.times)]
        if self.epoch is None or len(known) < 2 or np.diff(known).min() < _SHORTEST_MONTH:
            return 0
        dates = self.dates(known)
        months = dates.astype("M8[M]")
        steps = np.diff(months).astype(int)
        if steps.min() < 1 or np.ptp((dates - months) / _DAY) > DAYS_ADRIFT:
            return 0
        return int(steps.min())

    def evened(self) -> torch.Tensor:
        """Return the times with all calendar months made equally long, or with the weekends taken out."""
        if self.weekdays:
            days = self.dates(np.nan_to_num(self.times)).astype("M8[D]")
            return torch.tensor(np.where(np.isfinite(self.times), np.busday_count(_MONDAY, days), np.nan))
        if not self.months:
            return torch.tensor(self.times)
        months = self.dates(np.nan_to_num(self.times)).astype("M8[M]").astype(int)
        return torch.tensor(np.where(np.isfinite(self.times), MONTH * months, np.nan))

    def even_step(self) -> float | None:
        """Return the step of stamps that are even but for gaps."""
        times = self.evened()
        try:
            return at_one_step(as_record(torch.zeros(len(times), 1), t=times, missing="skip"), "A record").dt
        except DataError:
            return None

    def continued(self, row: int, steps: int, step: float) -> np.ndarray:
        """Return the time of a row and the `steps` after it, by weekdays, by calendar months or else by `step`."""
        if self.weekdays:
            day = self.dates(self.times[row : row + 1])[0].astype("M8[D]")
            return self.times[row] + (np.busday_offset(day, np.arange(steps + 1)) - day) / _DAY
        if not self.months:
            return self.times[row] + step * np.arange(steps + 1)
        start = self.dates(self.times[row : row + 1])[0]
        months = start.astype("M8[M]") + self.months * np.arange(steps + 1)
        midnight = start.astype("M8[D]")
        days = _last_days(months)
        if not self._at_month_ends():
            days = np.minimum(days, months + (midnight - months[0]))
        return (days + (start - midnight) - np.datetime64(self.epoch, "us")) / _DAY

    def dates(self, times: np.ndarray) -> np.ndarray:
        """Return times as NumPy's dates, rounded to milliseconds since days in float64 hold little more."""
        return np.datetime64(self.epoch, "ms") + np.round(times * 86_400_000).astype("m8[ms]")

    def as_text(self, times: np.ndarray) -> list[str] | None:
        """Return times as ISO 8601 dates, no finer than they need to be; None if they are not dates."""
        if self.epoch is None:
            return None
        dates = self.dates(times)
        roundings = (dates.astype(f"M8[{unit}]") for unit in ("D", "s", "ms"))
        return next(rounded for rounded in roundings if (rounded == dates).all()).astype(str).tolist()

    def _at_month_ends(self) -> bool:
        days = self.dates(self.times[np.isfinite(self.times)]).astype("M8[D]")
        return bool((days == _last_days(days.astype("M8[M]"))).all())


def row_times(stamps: Stamps | None, clock: Clock | None, rows: int, dt: float, t0: float | None) -> Tensor:
    """Return the model's time at each row: by the `stamps` on a `clock`, or without one from `t0` in steps of `dt`."""
    if stamps is None or clock is None:
        return (t0 or 0.0) + dt * torch.arange(rows, dtype=torch.float64)
    if t0 is not None:
        raise DataError(f"The time stamps already say when the record starts. Leave out {option('t0')}.")
    return torch.from_numpy(clock.times(stamps))


def clock_from_zero(stamps: Stamps | None, dt: float | None) -> Clock | None:
    """Return the clock that keeps the stamps' own zero, which is 1970 for dates, and makes their step `dt` if given.

    On such a clock all records agree on the phase of a season. Return None if `dt` overrides stamps with no step.
    """
    if stamps is None:
        return None
    step = None if dt is None else Timeline.of(stamps).even_step()
    if dt is not None and step is None and len(stamps.numbers()) > 1:
        return None
    if dt is None or step is None or abs(dt / step - 1) < ROUNDED:
        return Clock(dated=stamps.dated)
    return Clock(0.0, dt / step, stamps.dated)


def _last_days(months: np.ndarray) -> np.ndarray:
    return (months + 1).astype("M8[D]") - 1

"""A file's time stamps: their step, and how they go on."""

from dataclasses import dataclass
from datetime import datetime
from functools import cached_property

import numpy as np
import torch

from torch_spopinf.data.checks import as_record
from torch_spopinf.data.regular import MONTH, at_one_step
from torch_spopinf.errors import DataError

_DAY = np.timedelta64(86_400_000_000, "us")
_DAYS_ADRIFT = 3  # how far monthly stamps may move within their month: its middle and its end do, by this much
_SHORTEST_MONTH = 28


@dataclass(frozen=True)
class Timeline:
    """Times ``(time,)`` in the file's own unit. With an `epoch` they are dates, in days since then."""

    times: np.ndarray
    unit: str | None = None
    epoch: datetime | None = None
    clock: dict[str, str] | None = None  # CF's units and calendar

    @cached_property
    def months(self) -> int:
        """The calendar months in a step, or 0 if the stamps do not go by months."""
        known = self.times[np.isfinite(self.times)]
        if self.epoch is None or len(known) < 2 or np.diff(known).min() < _SHORTEST_MONTH:
            return 0
        dates = self.dates(known)
        months = dates.astype("M8[M]")
        steps = np.diff(months).astype(int)
        if steps.min() < 1 or np.ptp((dates - months) / _DAY) > _DAYS_ADRIFT:
            return 0
        return int(steps.min())

    def evened(self) -> torch.Tensor:
        """Return the times with all calendar months made equally long."""
        if not self.months:
            return torch.tensor(self.times)
        months = self.dates(np.nan_to_num(self.times)).astype("M8[M]").astype(int)
        return torch.tensor(np.where(np.isfinite(self.times), MONTH * months, np.nan))

    def even_step(self) -> float | None:
        """Return the step of stamps that are even but for gaps."""
        times = self.evened()
        try:
            return at_one_step(as_record(torch.zeros(len(times), 1), t=times, missing="skip"), "A file").dt
        except DataError:
            return None

    def continued(self, row: int, steps: int, step: float) -> np.ndarray:
        """Return the time of a row and the `steps` after it, by calendar months or else by `step`."""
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


def _last_days(months: np.ndarray) -> np.ndarray:
    return (months + 1).astype("M8[D]") - 1

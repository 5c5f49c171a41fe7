"""What a reader returns."""

from dataclasses import dataclass
from datetime import datetime

from torch import Tensor


@dataclass(frozen=True, eq=False)
class Series:
    """One record from a file.

    Attributes:
        states: ``(time, r)``, with NaN for missing values. An array with more axes keeps them: ``(time, ...)``.
        times: ``(time,)`` in float64, or None if the file has no time stamps. Dates are counted in days.
        names: One name a column, or None if the file gives none.
        variable_sizes: Where several variables were joined, the number of values that each adds to a snapshot.
        time_unit: The unit of `times`, such as ``"days"``, or None if the file does not say.
        epoch: Where the times are dates, the date at time zero, in UTC. Otherwise None.
    """

    states: Tensor
    times: Tensor | None = None
    names: list[str] | None = None
    variable_sizes: list[int] | None = None
    time_unit: str | None = None
    epoch: datetime | None = None

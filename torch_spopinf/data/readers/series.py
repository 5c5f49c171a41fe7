"""What a reader returns."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from datetime import datetime
from typing import NamedTuple

import numpy as np
from torch import Tensor

from torch_spopinf.data.grid import Grid
from torch_spopinf.data.readers.dates import ParsedTimes
from torch_spopinf.errors import DataError


class MeshError(DataError):
    """A file that declares its rows to be the points of a mesh."""


class Places(NamedTuple):
    """Where each snapshot stands in its file, for messages. All count from 1."""

    unit: str = "snapshot"
    numbers: Sequence[int] | Sequence[str] | np.ndarray | None = None

    def of(self, row: int) -> str:
        return f"{self.unit} {row + 1 if self.numbers is None else self.numbers[row]}"

    def take(self, rows: np.ndarray) -> "Places":
        return Places(self.unit, rows + 1 if self.numbers is None else np.asarray(self.numbers)[rows])


@dataclass(frozen=True)
class Arrays:
    """The NumPy form of a `Series`, before it is split into its members."""

    states: np.ndarray
    times: ParsedTimes | None
    names: list[str] | None
    variable_sizes: list[int] | None = None
    grid: Grid | None = None
    places: Places = field(default_factory=Places)
    members: np.ndarray | None = None  # the label of each row's trajectory
    first_axis: str = ""  # its name, where the file gives one and does not declare it to be time
    variable_shapes: list[tuple[int, ...]] | None = None

    def take(self, rows: np.ndarray) -> "Arrays":
        """Return the rows with these indices."""
        times = None if self.times is None else self.times._replace(values=self.times.values[rows])
        members = None if self.members is None else self.members[rows]
        return replace(self, states=self.states[rows], times=times, places=self.places.take(rows), members=members)


@dataclass(frozen=True, eq=False)
class Series:
    """What `read_series` returns: one time series from a file. Every fit takes it in place of an array.

    Attributes:
        states: ``(time, r)``, with NaN for missing values. An array with more axes keeps them.
        times: ``(time,)`` in float64, or None if the file has no time stamps. Dates are counted in days.
        names: One name a column, or None if the file gives none.
        variable_sizes: Where several variables were joined, the number of values that each adds to a snapshot.
        time_unit: The unit of `times`, such as ``"days"``, or None if the file does not say.
        epoch: Where the times are dates, the date at time zero, in UTC. Otherwise None.
        grid: The dimensions and coordinates of a NetCDF file's variables, ready for ``POD.fit(grid=...)``; or None.
        places: ``places.of(row)`` names a row's place in the file, such as ``"line 12"``.
        variable_shapes: Where several variables were joined, the shape of each in one snapshot.
        has_members: Whether the second axis of `states` is known to hold the members of an ensemble.
    """

    states: Tensor
    times: Tensor | None = None
    names: list[str] | None = None
    variable_sizes: list[int] | None = None
    time_unit: str | None = None
    epoch: datetime | None = None
    grid: Grid | None = None
    places: Places = field(default=Places(), repr=False)
    variable_shapes: list[tuple[int, ...]] | None = field(default=None, repr=False)
    has_members: bool = False

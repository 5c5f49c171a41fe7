"""The one door for what comes with labels: a data frame or its row, a `DataArray`, or a `Series` from a file.

Neither pandas nor xarray is imported.
"""

from datetime import datetime, timedelta
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_spopinf._tensors import as_tensor
from torch_spopinf.data import xarrays
from torch_spopinf.data.readers.cf import is_time_name
from torch_spopinf.data.readers.selection import listing
from torch_spopinf.data.regular import SKIPPED
from torch_spopinf.data.times import calendar_times
from torch_spopinf.errors import DataError, warn, wording

_ORIGIN = datetime(1970, 1, 1)


class Stamps(NamedTuple):
    """The times of some rows as they were given, and whether they are dates."""

    given: Any
    dated: bool

    @classmethod
    def of(cls, given: Any) -> "Stamps":
        first = np.zeros(0) if isinstance(given, Tensor) else np.asarray(given).flat[:1]
        return cls(given, first.dtype.kind == "M" or any(hasattr(item, "toordinal") for item in first))

    def numbers(self) -> np.ndarray:
        """Return them in float64, and dates in days from 1970."""
        return as_tensor(calendar_times(self.given), "t").detach().cpu().double().numpy().ravel()

    def has_gaps(self) -> bool:
        """Whether they skip a step, repeat or run backwards."""
        steps = np.diff(self.numbers())
        return len(steps) > 1 and bool(steps.max() > SKIPPED * np.median(steps) or steps.min() <= 0)


class Labelled(NamedTuple):
    """Numbers with time along their first axis, the names along their last, and their own times."""

    values: Any
    names: list[str] | None = None
    stamps: Stamps | None = None

    def in_order(self, expected: list[str] | None, kind: str = "states", source: str = "the data") -> "Labelled":
        """Return it with the columns that a model names as `expected`, in that order."""
        places = None if expected is None or self.names is None else column_order(expected, self.names, kind, source)
        return self if places is None else Labelled(as_tensor(self.values, source)[..., places], expected, self.stamps)

    def with_columns(self, names: list[str]) -> "Labelled":
        """Return a table with these columns, with NaN in any that it lacks."""
        values = as_tensor(self.values, "y")
        own = self.names or []
        widened = torch.cat([values, values[:, :1] * torch.nan], dim=1)
        return Labelled(widened[:, [own.index(name) if name in own else -1 for name in names]], names, self.stamps)

    def warn_if_shifted(self, inputs: "Labelled") -> None:
        """Warn if inputs, which are taken row by row beside these states, are stamped with other times."""
        if self.stamps is None or inputs.stamps is None:
            return
        ours = self.stamps.numbers()
        theirs = inputs.stamps.numbers()
        rows = min(len(ours), len(theirs))
        step = np.nanmin(np.abs(np.diff(max(ours, theirs, key=len))), initial=np.inf)
        if (np.abs(ours[:rows] - theirs[:rows]) > step / 2).any():
            warn("u is taken row by row beside the states, but its times are not theirs. Give it the same times.")


def labelled(value: Any) -> Labelled:
    """Return any array with whatever labels it has."""
    if isinstance(value, Labelled):
        return value
    if is_series(value):
        days = 0.0 if value.epoch is None else (value.epoch - _ORIGIN) / timedelta(days=1)
        stamps = None if value.times is None else Stamps(value.times + days, value.epoch is not None)
        return Labelled(value.states, value.names, stamps)
    if xarrays.is_data_array(value := xarrays.time_first(value)):
        times = xarrays.stamps(value)
        stamps = None if times is None or _words(times) else Stamps.of(times)
        return Labelled(value, xarrays.state_labels(value), stamps)
    if hasattr(value, "iloc"):
        return Labelled(value, _words(getattr(value, "columns", value.index)), _index_stamps(value.index))
    return Labelled(value)


def each_labelled(x: Any) -> list[Labelled] | None:
    """Return the trajectories of a list in which any has labels, or None if `x` is anything else."""
    has_labels = isinstance(x, list | tuple) and not isinstance(x, Labelled) and any(map(_may_have_labels, x))
    return [labelled(part) for part in x] if has_labels else None


def unlabelled(x: Any, name: str, beside: Any = None) -> tuple[Any, list[str] | None, list[Stamps | None]]:
    """Return the numbers of one trajectory or a list, in the columns of the first; their names; and each one's times.

    Any inputs `beside` them must have the same times.
    """
    several = each_labelled(x)
    parts = several or [labelled(x)]
    names = next((part.names for part in parts if part.names is not None), None)
    for part, inputs in zip(parts, each_labelled(beside) or [labelled(beside)] * len(parts), strict=False):
        part.warn_if_shifted(inputs)
    values = [part.in_order(names, source=f"{name}[{n}]").values for n, part in enumerate(parts)]
    return values if several else values[0], names, [part.stamps for part in parts]


def is_series(value: Any) -> bool:
    """Whether it is what `read_series` returns."""
    return hasattr(value, "epoch") and hasattr(value, "places")


def column_order(expected: list[str], given: list[str], kind: str, source: str) -> list[int] | None:
    """Return where a model's names are among the `given`, or None if the columns are to be taken as they come."""
    if given == expected:
        return None
    if all(given.count(name) == 1 for name in expected):
        return [given.index(name) for name in expected]
    ours, theirs = ([name.strip().casefold() for name in names] for names in (expected, given))
    if len(set(ours)) == len(ours) and all(theirs.count(name) == 1 for name in ours):
        places = [theirs.index(name) for name in ours]
        if places != list(range(len(given))):
            warn(f"The columns {listing(given)} of {source} were matched to {listing(expected)} by name.")
        return places
    if len(given) != len(expected) or any(
        one != other and other in ours for one, other in zip(ours, theirs, strict=True)
    ):
        absent = [name for name in expected if name not in given]
        raise DataError(
            f"There is no column {listing(absent)} in {source}, which has {listing(given)}. Choose the {kind} "
            f"{listing(expected)}{wording('', ' with --columns')}, in that order."
        )
    warn(f"The columns {listing(given)} of {source} were taken, in that order, for {listing(expected)}.")
    return None


def require_order(expected: list[str] | None, given: list[str] | None, kind: str = "states") -> None:
    """Hold names against a model's where the columns can no longer be moved."""
    places = None if expected is None or given is None else column_order(expected, given, kind, "the data")
    if places is not None and places != list(range(len(places))):
        raise DataError(f"The columns are {given}, but the model's {kind} are {expected}. Reorder them.")


def _may_have_labels(value: Any) -> bool:
    """A row of a frame is no trajectory, and a list of those is one."""
    is_row = hasattr(value, "iloc") and value.ndim == 1 and _words(value.index) is not None
    return not is_row and (
        isinstance(value, Labelled) or is_series(value) or hasattr(value, "iloc") or hasattr(value, "dims")
    )


def _words(labels: Any) -> list[str] | None:
    words = isinstance(next(iter(labels), None), str) and all(isinstance(label, str) for label in labels)
    return list(labels) if words else None


def _index_stamps(index: Any) -> Stamps | None:
    """An index of numbers may only count the rows, so it is the time only if it is named so."""
    index = index.to_timestamp() if hasattr(index, "to_timestamp") else index  # periods
    kind = getattr(index.dtype, "kind", "O")
    named = kind in "fiu" and is_time_name(str(index.name))
    return Stamps.of(index) if named or kind in "Mm" or hasattr(next(iter(index), None), "toordinal") else None

"""From time stamps to steps."""

import math
import warnings
from datetime import timedelta
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_spopinf._devices import running_sum
from torch_spopinf._tensors import as_tensor
from torch_spopinf.errors import DataError

GAP = 10  # a step this many times the usual one, in a regular record, is a break in it
HOUR = 1 / 24  # days
SECOND = HOUR / 3600


def steps_from_stamps(stamps: Any, name: str, count: int, device: torch.device) -> float | Tensor:
    """Return the one step of evenly spaced stamps, or else every step, ``(count - 1,)``.

    Dates count in days. A step is NaN beside a missing stamp and infinite across a break.
    """
    times = as_tensor(_dates_as_days(stamps), name).detach().to(device)
    if times.numel() != count or max(times.shape, default=1) != count:
        raise DataError(f"{name} has shape {tuple(times.shape)}, for {count} snapshots. Give one stamp a snapshot.")
    precision = torch.finfo(times.dtype if times.is_floating_point() else torch.float64).eps
    times = times.flatten().double()
    times = times.where(times.isfinite(), torch.nan)
    known = (~times.isnan()).nonzero()[:, 0]
    stalled = (times[known].diff() <= 0).nonzero()
    if len(stalled):
        before, after = known[stalled[0, 0] :][:2].tolist()
        fault = "repeats" if times[after] == times[before] else "runs backwards"
        remedy = "Sort the rows, pass separate trajectories as a list, or pass dt if the stamps have too few digits."
        if (days := calendar_times(stamps)) is not stamps and ends_summer_time(*np.ravel(days)[[before, after]]):
            remedy = "If summer time ends there, give the dates their time zone, or pass dt. Otherwise sort the rows."
        raise DataError(f"Time {fault} at {name}[{after}]: {times[after]:.12g} follows {times[before]:.12g}. {remedy}")
    steps = times.diff()
    if steps.isnan().all():
        return steps
    usual = float(steps.nanmedian())
    multiples = (steps / usual).round()
    if len(known) == count:
        even = _grid_step(times, multiples, precision)
        if even is not None and (multiples == 1).all():
            return even
        steps = steps if even is None else even * multiples
    if ((steps / usual - 1).abs() < 0.15).double().mean() >= 0.9:
        steps = steps.masked_fill(multiples > GAP, torch.inf)
    return steps


def ends_summer_time(before: float, after: float) -> bool:
    """Whether two dates, in days since a midnight, step back as clocks do: within an hour, between 1 and 4 at night."""
    return bool(before - after < HOUR and 1 <= (after + SECOND) % 1 / HOUR < 4)


def by_local_days(universal: np.ndarray, local: np.ndarray) -> bool:
    """Whether dates keep one local time of day while their zone's offset changes. Both are in days.

    Such a record goes by the calendar, in which a day of 23 or 25 hours is a day like any other.
    """
    known = np.isfinite(universal)
    steps = np.diff(local[known])
    whole_days = len(steps) > 0 and (np.abs(steps - steps.round()) < SECOND).all() and steps.round().all()
    return bool(whole_days and np.ptp((local - universal)[known]) > SECOND)


def _without_zone(dates: np.ndarray) -> np.ndarray:
    """Return Python's dates as NumPy's: in UTC, which keeps the steps between them, unless they go by local days."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*timezone")
        universal = dates.astype("datetime64[us]")
    if getattr(dates.flat[0], "tzinfo", None) is None:
        return universal
    local = np.array([date and date.replace(tzinfo=None) for date in dates.flat], dtype="datetime64[us]")
    days = ((stamps.ravel() - local[0]) / np.timedelta64(1, "D") for stamps in (universal, local))
    return local.reshape(dates.shape) if by_local_days(*days) else universal


def _grid_step(times: Tensor, multiples: Tensor, precision: float) -> float | None:
    """Return the step of the even grid that the stamps were rounded from, or None if there is no such grid."""
    if not multiples.all():
        return None
    index = torch.cat([multiples.new_zeros(1), running_sum(multiples)])
    elapsed = times - times[0]
    step = float(elapsed[-1] / index[-1])
    misfit = elapsed - step * index
    float_error = 2 * precision * float(times.abs().max())
    if misfit.abs().max() <= float_error or misfit.diff().abs().max() <= 1e-9 * step:
        return step
    tolerance = 1.001 * _last_decimal(times, step, float_error) + float_error
    single = times.diff()[multiples == 1]
    if misfit.abs().max() > tolerance or single.max() - single.min() > tolerance:
        return None
    index = index - index.mean()
    return step + float(index @ misfit / (index @ index))  # the least-squares slope averages the rounding away


def _days_in_own_calendar(dates: np.ndarray) -> np.ndarray:
    """Return cftime's dates as days since 1970. Cast to NumPy's, those of a year of 360 or 365 days would have gaps."""
    origin = dates.flat[0].replace(year=1970, month=1, day=1, hour=0, minute=0, second=0, microsecond=0)
    return ((dates - origin) / timedelta(days=1)).astype(np.float64)


def _last_decimal(times: Tensor, step: float, float_error: float) -> float:
    """Return the unit of the stamps' last decimal place, if it is well below the step; otherwise zero.

    Stamps written with a fixed number of significant digits are coarsest where they are largest, so only those count.
    """
    size = times.abs()
    decade = 10 ** size.max().log10().floor()
    times = times[size >= decade] if (size >= decade).sum() >= 8 else times[size >= decade / 10]
    # Small whole steps are counts, such as the three and four days between two samples a week.
    coarsest = math.floor(math.log10(max(min(0.45 * step, 0.1), 0.1 * step)))
    for unit in (10.0**power for power in range(coarsest, coarsest - 9, -1)):
        if (times - (times / unit).round() * unit).abs().max() <= float_error:
            return unit
    return 0.0


def calendar_times(stamps: Any) -> Any:
    """Return dates as days from the start of 1970, which fixes the phase of a season; other times as they are."""
    return _dates_as_days(stamps, origin=np.datetime64("1970-01-01"))


def _dates_as_days(stamps: Any, origin: np.datetime64 | None = None) -> Any:
    """Without an `origin` they count from the first, which keeps most digits."""
    if isinstance(stamps, Tensor | np.ma.MaskedArray):
        return stamps
    try:
        array = np.asarray(stamps)
        if array.dtype.kind == "O" and array.size and hasattr(array.flat[0], "calendar"):
            return _days_in_own_calendar(array)
        if array.dtype.kind == "O" and array.size and hasattr(array.flat[0], "toordinal"):
            array = _without_zone(array)
    except ValueError:
        return stamps  # `as_tensor` says what is wrong
    if array.dtype.kind == "M":
        array = array.astype("datetime64[D]") if np.datetime_data(array.dtype)[0] in ("Y", "M") else array
        if origin is not None:
            return (array - origin) / np.timedelta64(1, "D")
        array = array - array[~np.isnat(array)].flat[0] if not np.isnat(array).all() else array - array
    return array / np.timedelta64(1, "D") if array.dtype.kind == "m" else stamps

"""Times that a file declares by CF's attributes, or by CDO's absolute ones, as days. cftime knows the calendars."""

import re
from collections.abc import Mapping
from datetime import datetime, timedelta
from typing import Any

import numpy as np

from torch_spopinf.data.readers.dates import ParsedTimes, as_dates, numeric_times, widened
from torch_spopinf.data.readers.extras import import_extra
from torch_spopinf.data.readers.selection import plain
from torch_spopinf.errors import DataError, warn

_TIME_NAME = re.compile(r"time(s|_?\d+|_counter)?|valid_time|tt|ts|tspan|dates?", re.IGNORECASE)
_RELATIVE = re.compile(r"\s*(\w+)\s+since\s+(.+)", re.IGNORECASE)
_BARE_HOUR = re.compile(r"^\d+-\d\d?-\d\d?[ T]+\d\d?(?![\d:.])")  # cftime passes over an hour without minutes
_ABSOLUTE = re.compile(r"\s*(day|month|year)s? as %Y")
_CIVIL = ("standard", "gregorian", "proleptic_gregorian")
_CALENDAR_NAMES = {"360": "360_day", "365": "365_day", "366": "366_day", "no_leap": "noleap", "": "standard"}
_YEARS = {"360_day": 360.0, "noleap": 365.0, "365_day": 365.0, "all_leap": 366.0, "366_day": 366.0, "julian": 365.25}
_CIVIL_YEAR = 365.2425
_UNIX = "days since 1970-01-01"
_DAY = timedelta(days=1)


def is_time_name(name: str) -> bool:
    return name == "t" or bool(_TIME_NAME.fullmatch(name))  # T is as often a temperature


def declares_time(attributes: Mapping[str, Any]) -> bool:
    units = _text(attributes, "units")
    return bool(_RELATIVE.match(units) or _ABSOLUTE.match(units)) or _text(attributes, "axis") == "T"


def declared_times(values: np.ndarray, attributes: Mapping[str, Any]) -> ParsedTimes:
    """Return the stamps ``(time,)`` of a variable. Dates of any calendar become days; other units stay as they are."""
    units, calendar = _text(attributes, "units"), _text(attributes, "calendar").lower()
    calendar = _CALENDAR_NAMES.get(calendar, calendar)
    if absolute := _ABSOLUTE.match(units):
        return _absolute(values.astype(np.float64), absolute[1], calendar)
    if relative := _RELATIVE.match(units):
        return _relative(
            widened(values), relative[1].lower(), _BARE_HOUR.sub(r"\g<0>:00", relative[2].strip()), calendar
        )
    is_a_pattern = "yy" in units.lower() or "%Y" in units  # such as YYYYMM
    if units not in ("", "1") and not is_a_pattern:
        return ParsedTimes(widened(values), plain(units).lower())
    return numeric_times(values[:, None])


def on_clock_of(first: ParsedTimes, other: ParsedTimes) -> np.ndarray | None:
    """Return the times of `other`, counted as `first` counts its own; None if they cannot be."""
    if first.epoch is not None and other.epoch is not None:
        return other.values + (other.epoch - first.epoch) / _DAY
    if first.clock and other.clock and first.clock["calendar"] == (calendar := other.clock["calendar"]):
        zero = _cftime().num2date(0, other.clock["units"], calendar)
        return other.values + _cftime().date2num(zero, first.clock["units"], calendar)
    return other.values if first[1:] == other[1:] else None


def civil_clock(epoch: datetime | None) -> dict[str, str]:
    """Return CF's attributes for days since `epoch`; none if there is no epoch."""
    return {} if epoch is None else {"units": f"days since {epoch.isoformat(' ')}", "calendar": "proleptic_gregorian"}


def _text(attributes: Mapping[str, Any], name: str) -> str:
    value = np.ravel(attributes.get(name, ""))[:1].tolist() or [""]  # HDF5 may hold bytes, or an array of one string
    return value[0].decode(errors="replace") if isinstance(value[0], bytes) else str(value[0])


def _relative(values: np.ndarray, unit: str, origin: str, calendar: str) -> ParsedTimes:
    per_day = _per_day(unit, calendar)
    if per_day is None:
        warn(f"The time is in {plain(unit)!r}, which is no known unit, so it was not converted to days.")
        return ParsedTimes(values, plain(unit))
    days, clock = values / per_day, {"units": f"days since {origin}", "calendar": calendar}
    try:
        zero = _cftime().num2date(0, clock["units"], calendar)
    except (ValueError, TypeError, OverflowError):  # such as "since start", or the year 0 of a climatology
        return ParsedTimes(days, "days")
    if calendar not in _CIVIL or _mean_length(unit, calendar):  # mean months do not fall on the calendar's own
        return ParsedTimes(days, "days", None, clock)
    if zero.datetime_compatible and zero.year > 0:
        return ParsedTimes(days, "days", datetime.fromisoformat(zero.isoformat()), clock)
    return as_dates(days + _cftime().date2num(zero, _UNIX, calendar))  # an origin before the Gregorian reform


def _per_day(unit: str, calendar: str) -> float | None:
    """Return how many of a unit make a day."""
    if length := _mean_length(unit, calendar):
        return 1 / length
    if beyond_cftime := {"week": 1 / 7, "nanosecond": 864e11, "n": 864e11}.get(unit.removesuffix("s")):
        return beyond_cftime
    try:
        zero, one = _cftime().num2date([0, 1], f"{unit} since 2000-01-01", "noleap")
    except ValueError:
        return None
    return _DAY / (one - zero)


def _mean_length(unit: str, calendar: str) -> float | None:
    """Return the days in a month or a year, which CF defines as a fixed length."""
    months = {"month": 1, "mon": 1, "year": 12, "yr": 12}.get(unit.removesuffix("s"))
    return None if months is None else months * _YEARS.get(calendar, _CIVIL_YEAR) / 12


def _absolute(values: np.ndarray, unit: str, calendar: str) -> ParsedTimes:
    """Read yyyymmdd.f, yyyymm.f or yyyy.f, where f is the part of that day, month or year which has passed."""
    calendar = "proleptic_gregorian" if calendar in _CIVIL else calendar
    days = np.array([_absolute_day(value, unit, calendar) for value in values.tolist()])
    return (
        as_dates(days)
        if calendar in _CIVIL
        else ParsedTimes(days, "days", None, {"units": _UNIX, "calendar": calendar})
    )


def _absolute_day(value: float, unit: str, calendar: str) -> float:
    if not np.isfinite(value):
        return np.nan
    whole, fraction = divmod(value, 1)
    digits = int({"day": whole, "month": 100 * whole + 1, "year": 10_000 * whole + 101}[unit])
    year, month, day = digits // 10_000, digits // 100 % 100, digits % 100
    date = _cftime().datetime
    try:
        start = date(year, month, day, calendar=calendar, has_year_zero=True)
    except ValueError:
        raise DataError(f"The time {value:.12g} is no date of the {calendar} calendar. Correct the file.") from None
    if unit == "year":
        fraction *= (start.replace(year=year + 1) - start) / _DAY
    elif unit == "month":
        fraction *= start.daysinmonth
    return (start - date(1970, 1, 1, calendar=calendar, has_year_zero=True)) / _DAY + fraction


def _cftime() -> Any:
    return import_extra("cftime", "netcdf")

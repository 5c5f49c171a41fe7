"""Dates as days since 1970."""

import re
from collections.abc import Sequence
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from typing import NamedTuple

import numpy as np

from torch_spopinf.data.times import by_local_days
from torch_spopinf.errors import DataError, reader_option, warn

_CLOCK = r"\d{1,2}:\d\d(?::\d\d(?:[.,]\d+)?)?(?: ?[AP]M)?(?: ?(?:Z|UTC|[-+]\d\d(?::?\d\d)?))?"
_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_DAY = (
    r"\d{1,4}([-/.])\d\d?\1(?:\d\d?|\d{4})|\d{4}[-/]\d\d?|\d\d?/\d{4}"
    rf"|(?:\d\d?[- ]?)?{_MONTH}[- ]?(?:\d\d?,? )?(?:\d\d|\d{{4}})"
)
_PERIOD = r"[12]\d{3}[-: ]?(?:Q[1-4]|M(?:0?[1-9]|1[0-2]))|Q[1-4][-/ ][12]\d{3}"  # 2001Q1, 2001M01, Q1 2001
DATE = re.compile(rf"(?:{_DAY})(?:[T ]+{_CLOCK})?|{_CLOCK}|{_PERIOD}|[12]\d{{3}}-W\d\d", re.IGNORECASE)
PERIOD = re.compile(_PERIOD, re.IGNORECASE)
CLOCK = re.compile(_CLOCK, re.IGNORECASE)

_DAY_FORMATS = (
    *(order.replace(" ", mark) for mark in "-/" for order in ("%Y %m %d", "%Y %m", "%m %Y", "%y %m %d")),
    *(f"{order} {year}".replace(" ", mark) for mark in "-/" for order in ("%d %m", "%m %d") for year in ("%Y", "%y")),
    *("%d.%m.%Y", "%d.%m.%y", "%Y.%m.%d", "%d-%b-%Y", "%d-%b-%y", "%d%b%Y", "%b-%Y", "%b-%y", ""),
    *(order.replace("%b", month) for month in ("%b", "%B") for order in ("%d %b %Y", "%b %d, %Y", "%b %d %Y", "%b %Y")),
)
_CLOCK_FORMATS = ("", "%H:%M", "%H:%M:%S", "%H:%M:%S.%f", "%H:%M:%S,%f", "%I:%M %p", "%I:%M:%S %p")
_PARTS_OF_YEAR = {  # the names that the column after the year may have, where it is not the month
    "quarter": re.compile(r"q|qtr|quarter|quartal|trimestre", re.IGNORECASE),
    "week": re.compile(r"wk|kw|(iso[ _]?)?week", re.IGNORECASE),
    "day": re.compile(r"doy|ddd|[jy]day|day([ _]?of[ _]?year)?|julian[ _]?day", re.IGNORECASE),
}
_MOST_WEEKS = 53
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_COARSE = 0.005  # stamps rounded by less than this share of a step harm no fit, and stay as they are


class ParsedTimes(NamedTuple):
    """Times ``(time,)``, with their unit and the date at time zero where those are known."""

    values: np.ndarray
    unit: str | None = None
    epoch: datetime | None = None
    clock: dict[str, str] | None = None  # CF's units and calendar for these values, where the file declared its own


class StampError(DataError):
    """A stamp that cannot be read. Whoever knows the file's lines says where `row` is."""

    def __init__(self, message: str, row: int) -> None:
        super().__init__(message)
        self.row = row


def as_dates(days: np.ndarray) -> ParsedTimes:
    """Return days since 1970 as stamps that know it."""
    return ParsedTimes(days, "days", _EPOCH.replace(tzinfo=None))


def stamps_of(columns: np.ndarray, date_format: str | None, names: Sequence[str] | None = None) -> ParsedTimes:
    """Return the times in typed columns ``(time, k)``: dates, durations, text or numbers."""
    if columns.dtype.kind == "M":
        return as_dates((columns[:, 0].astype("M8[us]") - np.datetime64(0, "us")) / np.timedelta64(1, "D"))
    if columns.dtype.kind == "m":
        return ParsedTimes(columns[:, 0] / np.timedelta64(1, "D"), "days")
    if columns.dtype.kind in "OSU":
        return parse_dates([" ".join(row) for row in columns.astype(str)], date_format)
    if columns.dtype.kind not in "fiu":
        raise DataError(f"The time has type {columns.dtype}. Choose real numbers or dates.")
    return numeric_times(columns, names)


def widened(stamps: np.ndarray) -> np.ndarray:
    """Return stamps ``(time,)`` in float64; those in float32, on the even grid that they were rounded from, if any.

    Once they are wide, nothing tells their rounding from uneven steps.
    """
    wide = stamps.astype(np.float64)
    known = np.isfinite(wide)
    steps = np.diff(wide[known])
    if stamps.dtype.kind != "f" or stamps.itemsize >= 8 or len(steps) < 2 or steps.min() <= 0:
        return wide
    resolution = float(np.spacing(np.abs(stamps[known]).max()))
    usual = np.quantile(steps, 0.5, method="lower")
    step = steps[np.abs(steps - usual) <= resolution].mean()
    if resolution < _COARSE * step or np.ptp(steps) == 0:
        return wide
    index = np.concatenate([[0], np.cumsum(np.maximum(np.round(steps / step), 1))])
    elapsed = wide[known] - wide[known][0]
    even = np.polyval(np.polyfit(index, elapsed, 1), index)
    if np.abs(even - elapsed).max() <= resolution:
        wide[known] = wide[known][0] + even
    return wide


def parse_dates(cells: Sequence[str], date_format: str | None = None) -> ParsedTimes:
    """Read dates that share one format, with NaN for empty cells. Times of day alone are in days, but are no dates."""
    days = _parse_days(cells, date_format)
    return ParsedTimes(days, "days") if CLOCK.fullmatch(next(filter(None, cells), "")) else as_dates(days)


def _parse_days(cells: Sequence[str], date_format: str | None) -> np.ndarray:
    """The format must be beyond doubt."""
    cells = [cell.removesuffix("UTC").strip() for cell in cells]
    first = next(filter(None, cells), "")
    if date_format is None:
        parse = _start_of_period if PERIOD.fullmatch(first) else datetime.fromisoformat
        with suppress(ValueError):
            return _all_days([parse(cell) if cell else None for cell in cells])
        if PERIOD.fullmatch(first):
            row = next(row for row, cell in enumerate(cells) if cell and not PERIOD.fullmatch(cell))
            raise StampError(f"The time {cells[row]!r} is no period such as {first!r}. Correct it.", row)
    clocks = ("",) if ":" not in first else _CLOCK_FORMATS
    formats = [date_format] if date_format else [day for day in _DAY_FORMATS if _parse(first, _timed(day, clocks))]
    readings: dict[str, np.ndarray] = {}
    furthest = np.empty(0)
    for day_format in formats:
        days = _parse_until_failure(cells, [day_format] if date_format else _timed(day_format, _CLOCK_FORMATS))
        furthest = max(furthest, days, key=len)
        if len(days) == len(cells) and not any(np.array_equal(days, old, equal_nan=True) for old in readings.values()):
            readings[day_format] = days
    if not readings:
        failed = cells[len(furthest)] or first
        message = f"Cannot read the time {failed!r}. Correct it, or give its format, as in {_example()}."
        raise StampError(message, cells.index(failed))
    rising, falling = ({key: days for key, days in readings.items() if _runs(days, way)} for way in (1, -1))
    ordered = rising or falling or readings
    if len(ordered) > 1:
        raise DataError(
            f"Dates such as {first!r} are ambiguous: they fit {' and '.join(ordered)}. Say which, as in {_example()}."
        )
    return next(iter(ordered.values()))


def _runs(days: np.ndarray, way: int) -> bool:
    return not (way * np.diff(days) < 0).any()


def _start_of_period(label: str) -> datetime:
    if not PERIOD.fullmatch(label):
        raise ValueError(label)
    part, year = sorted(map(int, re.findall(r"\d+", label)))
    return datetime(year, 3 * part - 2 if "Q" in label.upper() else part, 1)


def numeric_times(parts: np.ndarray, names: Sequence[str] | None = None) -> ParsedTimes:
    """Return times ``(time,)`` from columns ``(time, k)``: plain stamps, yyyymmdd, or year, month, day, hour...

    In place of the month and the day there may be a quarter, a week or the day of the year.
    """
    stored, parts = parts, parts.astype(np.float64)
    known = ~np.isnan(parts).any(axis=1)
    times = np.full(len(parts), np.nan)
    if parts.shape[1] > 1:
        part = _part_of_year(parts[known], names or ["", ""])
        parts[known, 0] = _with_century(parts[known, 0])
        times[known] = [_from_calendar(parts[row].tolist(), part, row) for row in np.flatnonzero(known).tolist()]
        return as_dates(times)
    stamps = parts[known, 0]
    for units in ([1e4, 1e2, 1], [1e2, 1]):  # yyyymmdd and yyyymm would otherwise jump at each new year
        if len(stamps) and (stamps == stamps.round()).all() and (abs(stamps / units[0] - 2000) < 400).all():
            with suppress(DataError):
                return numeric_times(parts // units % [1e4, 1e2, 1e2][: len(units)], ["year", "month"])
    return ParsedTimes(widened(stored[:, 0]))


def _with_century(years: np.ndarray) -> np.ndarray:
    """Return years of two digits in the latest century that is not in the future. Year 1 begins a model's run."""
    if not len(years) or years.max() > 99 or years.min() < 0 or years[0] == 1:
        return years
    unbroken = np.unwrap(years, period=100)
    dated = unbroken + 100 * ((datetime.now(UTC).year - unbroken.max()) // 100)
    warn(f"The years have two digits, and were taken to begin in {dated[0]:.0f}. For another century, write four.")
    return dated


def _part_of_year(parts: np.ndarray, names: Sequence[str]) -> str:
    """Return what the column after the year counts: by its name, or else by its values."""
    if any(name.lower().startswith("mo") for name in names[2:]):
        raise DataError(f"The time columns {', '.join(names)} are out of order. Give year, month, day, hour and so on.")
    for part, pattern in _PARTS_OF_YEAR.items():
        if pattern.fullmatch(names[1]):
            return part
    if names[1].lower().startswith("m") or not len(parts):
        return "month"
    if np.median(parts[:, 1]) > _MOST_WEEKS:
        return "day"
    if parts.shape[1] == 2 and set(parts[:, 1]) == {1, 2, 3, 4} and np.ptp(parts[:, 0]) > 0:
        warn("The column after the year runs from 1 to 4, so it was read as quarters. For months, name it month.")
        return "quarter"
    return "month"


def _from_calendar(row: list[float], part: str, index: int) -> float:
    year, count, *rest = row
    day, *clock = (rest or [1]) if part == "month" else [1, *rest]
    with suppress(ValueError, OverflowError):
        if len(clock) <= (3 if part in ("month", "day") else 0) and year % 1 == count % 1 == day % 1 == 0:
            hour, minute, second = (*clock, 0, 0, 0)[:3]
            midnight = _start_of(int(year), part, int(count), int(day))
            return _days(midnight + timedelta(hours=hour, minutes=minute, seconds=second))
    message = (
        f"{row} is not a date. Several time columns must be year, month, day, hour, minute, second; for others give "
        f"their format, as in {reader_option('date_format', '%Y %j %H')} for the day of the year."
    )
    raise StampError(message, index)


def _start_of(year: int, part: str, count: int, day: int) -> datetime:
    if part == "week":
        return datetime.fromisocalendar(year, count, 1)
    if part != "day":
        return datetime(year, 3 * count - 2 if part == "quarter" else count, day)
    date = datetime(year, 1, 1) + timedelta(days=count - 1)
    if date.year != year:
        raise ValueError(count)
    return date


def _timed(day_format: str, clocks: Sequence[str]) -> list[str]:
    return [f"{day_format} {clock}".strip() + zone for zone in ("", "%z", " %z") for clock in clocks]


def _parse_until_failure(cells: Sequence[str], formats: list[str]) -> np.ndarray:
    moments = []
    for cell in cells:
        moment = _parse(cell, formats) if cell else None
        if cell and moment is None:
            break
        moments.append(moment)
    return _all_days(_in_one_century(moments) if "%y" in formats[0] else moments)


def _in_one_century(moments: list[datetime | None]) -> list[datetime | None]:
    """`strptime` reads the years 68 and 69 as 2068 and 1969. A record that has both lies wholly in the past."""
    years = {moment.year for moment in moments if moment}
    if not {2068, 1969} <= years:
        return moments
    today = datetime.now(UTC).year
    return [each.replace(year=each.year - 100) if each and each.year > today else each for each in moments]


def _parse(cell: str, formats: list[str]) -> datetime | None:
    for index, candidate in enumerate(formats):
        with suppress(ValueError, re.error):
            moment = datetime.strptime(cell, candidate)
            formats.insert(0, formats.pop(index))  # the next cell most likely has the same format
            return moment
    return None


def _all_days(moments: list[datetime | None]) -> np.ndarray:
    """Return dates in UTC, unless they go by local days."""
    universal = np.array([_days(moment) if moment else np.nan for moment in moments])
    if not any(moment and moment.utcoffset() for moment in moments):
        return universal
    local = np.array([_days(moment.replace(tzinfo=None)) if moment else np.nan for moment in moments])
    return local if by_local_days(universal, local) else universal


def _days(moment: datetime) -> float:
    return (moment.replace(tzinfo=moment.tzinfo or UTC) - _EPOCH) / timedelta(days=1)


def _example() -> str:
    return reader_option("date_format", "%d/%m/%Y")

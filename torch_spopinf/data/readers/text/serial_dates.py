"""Dates that a table holds as plain numbers, under a name that says so."""

import re
from collections.abc import Sequence
from datetime import datetime

import numpy as np

from torch_spopinf.data.readers.dates import ParsedTimes, numeric_times
from torch_spopinf.data.readers.text.cells import number
from torch_spopinf.errors import reader_option, warn

_DATE_NAME = re.compile(r"(date|datum|fecha)([ _/]?time)?|timestamp", re.IGNORECASE)
_SPREADSHEET_EPOCH = datetime(1899, 12, 30)
_SERIAL_DAYS = (10_000, 73_000)  # 1927 to 2099; smaller numbers are more often counts or years


def find_numbered_dates(
    names: Sequence[str] | None, sample: Sequence[Sequence[str]], among: Sequence[int]
) -> list[int]:
    """Return the column of day numbers or of yyyymmdd, if one is named as a date. Warn of one that is neither."""
    for column in among:
        is_named_as_date = bool(names and _DATE_NAME.fullmatch(names[column]))
        if not names or not (is_named_as_date or names[column].casefold() == "time"):
            continue
        values = np.array([number(cell.replace(",", "."), ".") for cell in sample[column]], dtype=float)
        if is_named_as_date and (_are_serial(values) or numeric_times(values[:, None]).epoch is not None):
            return [column]
        if is_named_as_date or _are_serial(values):  # a spreadsheet may have turned the dates into day numbers
            warn(
                f"Column {names[column]!r} holds plain numbers. If it is the time, give {reader_option('time_column')}."
            )
    return []


def as_serial_dates(times: ParsedTimes, name: str) -> ParsedTimes:
    """Return the stamps as dates if they are a spreadsheet's day numbers, and otherwise as they are."""
    if times.unit is not None or not _DATE_NAME.fullmatch(name) or not _are_serial(times.values):
        return times
    warn(f"Column {name!r} was taken as the time, in a spreadsheet's day numbers, which count from 1899-12-30.")
    return ParsedTimes(times.values, "days", _SPREADSHEET_EPOCH)


def _are_serial(values: np.ndarray) -> bool:
    known = values[~np.isnan(values)]
    return len(known) > 0 and _SERIAL_DAYS[0] <= known.min() and known.max() <= _SERIAL_DAYS[1]

"""Long tables, which have one row for each time and name, such as that of a station."""

from dataclasses import replace
from unicodedata import normalize

import numpy as np

from torch_spopinf._limits import require_memory
from torch_spopinf.data.readers.selection import plain
from torch_spopinf.data.readers.series import Arrays
from torch_spopinf.errors import DataError, reader_option, warn


def one_state_a_name(table: Arrays) -> Arrays:
    """Return a long table, whose `members` hold each row's name, with one column for each name and kind of value.

    The rows may be in any order. The names are sorted, so that every file of the same stations gives the same states.
    """
    if table.times is None or table.members is None or table.states.ndim != 2:
        raise DataError(f"A long table needs a time in each row. Give its {reader_option('time_column')}.")
    labels, stamps = _as_words(table.members), table.times.values
    for row in np.flatnonzero(np.isnan(stamps) | (labels == ""))[:1].tolist():
        raise DataError(f"There is no time or no name at {table.places.of(row)}. Fill it in, or delete that row.")
    times, first_rows, time_of_row = np.unique(stamps, return_index=True, return_inverse=True)
    names = sorted(set(labels.tolist()), key=_by_number_or_text)
    places = {name: place for place, name in enumerate(names)}
    name_of_row = np.array([places[label] for label in labels.tolist()])
    _warn_of_near_twins(names)

    width = table.states.shape[1]
    remedy = f"Check that {reader_option('name_column')} holds the names."
    require_memory(8.0 * len(times) * len(names) * width, "A table with one column for each name", remedy)
    states = np.full((len(times), len(names), width), np.nan)
    rows, columns = np.nonzero(~np.isnan(table.states))
    cells = time_of_row[rows], name_of_row[rows], columns
    states[cells] = table.states[rows, columns]
    for row in rows[states[cells] != table.states[rows, columns]][:1].tolist():
        raise DataError(
            f"{labels[row]!r} has another value for the time at {table.places.of(row)}. Keep one row for each time "
            "and name."
        )
    kinds = table.names or [str(column) for column in range(width)]
    headings = names if width == 1 else [f"{name}_{kind}" for name in names for kind in kinds]
    return replace(table.take(first_rows), states=states.reshape(len(times), -1), names=headings, members=None)


def _as_words(labels: np.ndarray) -> np.ndarray:
    if labels.dtype.kind == "f":  # an array's column of numbers
        return np.array(["" if np.isnan(label) else f"{label:.15g}" for label in labels])
    return np.array([plain(label) for label in labels.astype(str).tolist()])


def _by_number_or_text(name: str) -> tuple[str, int]:
    """Sort s2 before s10."""
    stem = name.rstrip("0123456789")
    return stem, int(name[len(stem) :] or -1)


def _warn_of_near_twins(names: list[str]) -> None:
    spellings: dict[str, str] = {}
    for name in names:
        other = spellings.setdefault("".join(normalize("NFKC", name).casefold().split()).rstrip(".,;"), name)
        if other != name:
            warn(f"{other!r} and {name!r} became separate states. If they are the same, spell them alike.")
            return

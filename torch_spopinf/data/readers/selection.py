"""Choosing columns and variables by name or index."""

import numbers
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Sequence

from torch_spopinf.errors import DataError, warn

Selection = int | str | Iterable[int | str]

_TERMINAL_CODES = re.compile(r"\x1b\[[0-9;]*[A-Za-z]")


def as_keys(selection: Selection) -> list[int | str]:
    """Return one key or several as a list."""
    keys = list(selection) if isinstance(selection, Iterable) and not isinstance(selection, str) else [selection]
    if not keys or any(isinstance(key, bool) or not isinstance(key, str | numbers.Integral) for key in keys):
        raise DataError(f"Cannot choose by {selection!r}. Give names or 0-based indices.")
    return keys


def select(selection: Selection, names: Sequence[str] | None, count: int, kind: str = "column") -> list[int]:
    """Return the indices that `selection` means. A string is a name, or else indices such as ``"1,2,5-9"``."""
    indices = [index for key in as_keys(selection) for index in _look_up(key, names or [], count, kind)]
    if repeated := [index for index, times in Counter(indices).items() if times > 1]:
        raise DataError(f"The {kind} {label(repeated[0], names)} is chosen twice. Choose each once.")
    return indices


def label(index: int, names: Sequence[str] | None) -> str:
    """Name a column in a message."""
    return f"{index} ({names[index]!r})" if names and names[index] else str(index)


def listing(items: Sequence[str], most: int = 30) -> str:
    """Join items for a message, cutting a long list short."""
    return ", ".join(items[:most]) + (f" and {len(items) - most} more" if len(items) > most else "")


def plain(name: str) -> str:
    """Return a name as one line of printable text."""
    name = unicodedata.normalize("NFC", _TERMINAL_CODES.sub("", name))
    return " ".join("".join(char if char.isprintable() else " " for char in name).split())


def chosen_names(names: Sequence[str] | None, indices: Sequence[int]) -> list[str] | None:
    """Return the names of the chosen columns, made distinct and non-empty by their indices."""
    if names is None:
        return None
    counts = Counter(names[index] for index in indices)
    return [names[i] if names[i] and counts[names[i]] == 1 else f"{names[i] or 'column'}_{i}" for i in indices]


def _look_up(key: int | str, names: Sequence[str], count: int, kind: str) -> Sequence[int]:
    if not isinstance(key, str):
        if not -count <= key < count:
            raise DataError(f"There is no {kind} {key}: the {count} {kind}s are numbered from 0 to {count - 1}.")
        return [int(key) % count]
    key = plain(key)
    matches = [index for index, name in enumerate(names) if name == key]
    matches = matches or [index for index, name in enumerate(names) if name.casefold() == key.casefold()]
    if len(matches) > 1:
        raise DataError(f"The {kind}s {matches} are all called {key!r}. Choose by index.")
    if matches:
        if key.isdecimal() and matches[0] != int(key) < count:
            warn(f"{key!r} was taken as the name of {kind} {matches[0]}, not as an index.")
        return matches
    if "," in key:
        return [index for part in key.split(",") for index in _look_up(part, names, count, kind)]
    if re.fullmatch(r"-?\d+", key):
        return _look_up(int(key), names, count, kind)
    if (span := re.fullmatch(r"(\d+)-(\d+)", key)) and int(span[1]) <= int(span[2]):
        return range(int(span[1]), _look_up(int(span[2]), names, count, kind)[0] + 1)
    choices = f"Choose from {listing(names)}" if names else f"None has a name, so choose from 0 to {count - 1}"
    raise DataError(f"There is no {kind} {key!r}. {choices}.")

"""What one cell holds, and its value."""

import enum
import re
import unicodedata
from collections.abc import Iterable, Sequence
from contextlib import suppress

import numpy as np

from torch_spopinf.data.readers.dates import DATE, PERIOD
from torch_spopinf.errors import DataError, reader_option

SPREADSHEET_ERRORS = ("#N/A", "#DIV/0!", "#VALUE!", "#NUM!", "#REF!", "#NAME?", "#NULL!", "#NV")
_MISSING = {"", "nan", "-nan", "+nan", "-nan(ind)", "na", "n/a", "<na>", "nat", "null", "none", "missing"}
_MISSING |= {"-", "--", "---", "–", "—", ".", "?", *map(str.lower, SPREADSHEET_ERRORS)}


def _number_pattern(mark: str, group: str) -> re.Pattern[str]:
    digits = rf"(?:[1-9]\d{{0,2}}(?:[{group} '’]\d{{3}})+|\d+)(?:[{mark}]\d*)?|[{mark}]\d+"
    # Fortran writes D or Q for E, and drops the letter from exponents of three digits.
    exponent = r"[edq](?P<exponent>[-+]?\d+)|(?<=\d)(?P<bare>[-+]\d{3})"
    return re.compile(rf"(?P<sign>[-+]?)(?P<digits>{digits})(?:{exponent})?", re.IGNORECASE)


_NUMBER = {".": _number_pattern(".", ","), ",": _number_pattern(",", ".")}
_INFINITY = re.compile(r"[-+]?inf(?:inity)?", re.IGNORECASE)


class CellKind(enum.Enum):
    MISSING = enum.auto()
    VALUE = enum.auto()  # a number or a date
    TEXT = enum.auto()


def kind(cell: str) -> CellKind:
    """Classify a cell before the decimal mark is known."""
    cell = cell.strip()
    if is_missing(cell):
        return CellKind.MISSING
    return CellKind.VALUE if is_number(cell) or DATE.fullmatch(cell) else CellKind.TEXT


def is_missing(cell: str) -> bool:
    return cell.strip().lower() in _MISSING


def is_number(cell: str) -> bool:
    return not cell.endswith(",") and (number(cell, ".") is not None or number(cell, ",") is not None)


def number(cell: str, decimal: str) -> float | None:
    """Return a cell's value: NaN if it is missing, None if it is no number."""
    if not cell.isascii():
        cell = unicodedata.normalize("NFKC", re.sub("[⁰¹²³⁴-⁹]", "^", cell)).replace("−", "-")
    cell = cell.strip()
    if PERIOD.fullmatch(cell):  # 2001Q1 is a quarter, though Fortran may write Q for E
        return None
    if (match := _NUMBER[decimal].fullmatch(cell)) and (decimal in cell or not match["bare"]):
        digits = re.sub(rf"[^\d{decimal}]", "", match["digits"]).replace(",", ".")
        return float(f"{match['sign']}{digits}e{match['exponent'] or match['bare'] or 0}")
    if _INFINITY.fullmatch(cell):
        return float(cell)
    return np.nan if is_missing(cell) else None


def numbers(cells: Sequence[str], decimal: str) -> tuple[np.ndarray, int | None]:
    """Return a column's values, with NaN for text, and the position of its first text cell."""
    joined = "\n".join([cell or "nan" for cell in cells])
    if "_" not in joined and (decimal == "." or "." not in joined):  # float() would misread 1_0 and 1.000
        with suppress(ValueError):
            return np.array(joined.replace(decimal, ".").split("\n"), dtype=np.float64), None
    known = {cell: number(cell, decimal) for cell in set(cells)}
    values = [known[cell] for cell in cells]
    return np.array(values, dtype=np.float64), values.index(None) if None in values else None


def decimal_mark(columns: Iterable[Sequence[str]], delimiter: str) -> str:
    """Return the decimal mark that some columns use, or raise if it cannot be told from a thousands mark."""
    proof: dict[str, str] = {}
    doubtful = None
    for column in columns:
        for cell in column:
            as_point, as_comma = number(cell, "."), number(cell, ",")
            if (as_point is None) != (as_comma is None):
                proof.setdefault("." if as_comma is None else ",", cell)
            elif as_point is not None and "," in cell and not doubtful:
                doubtful = cell
        # Beside semicolons, a column of 987 and 1.234 may well be whole numbers with a thousands point.
        if delimiter == ";" and any(cell.strip().isdecimal() for cell in column):
            doubtful = doubtful or next((cell for cell in column if "." in cell and is_number(cell)), None)
    remedy = f"Give the decimal mark: {reader_option('decimal', ',')} or {reader_option('decimal', '.')}."
    if len(proof) > 1:
        raise DataError(f"It mixes decimal points and commas, as in {proof['.']!r} and {proof[',']!r}. {remedy}")
    if doubtful and not proof:
        raise DataError(f"{doubtful!r} is ambiguous: its mark may be for decimals or for thousands. {remedy}")
    return next(iter(proof), ".")

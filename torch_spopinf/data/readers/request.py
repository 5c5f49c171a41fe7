"""What the user asked of a reader."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from torch_spopinf._tensors import as_count, as_tensor, check_choice
from torch_spopinf.data.axes import checked_axes
from torch_spopinf.data.readers.selection import Selection
from torch_spopinf.errors import SPOpInfError

WHITESPACE = " "
LAYOUTS = ("auto", "table", "months", "snapshots")
_DELIMITER_NAMES = {"tab": "\t", "\\t": "\t", "space": WHITESPACE}


@dataclass
class Request:
    """The keywords of `read_series`, checked. Whatever is None is detected."""

    columns: Selection | None = None
    time_column: Selection | None = None
    variables: Selection | None = None
    transpose: bool = False
    missing: float | str | Sequence[float | str] = ()
    date_format: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    header: bool | None = None
    encoding: str | None = None
    skip_rows: int = 0
    member_column: int | str | None = None
    sheet: int | str | None = None
    layout: str = "auto"
    find_members: bool = False  # take a column named "member" as the member column, and an axis so named as members
    axes: str | Sequence[str] | None = None
    name_column: int | str | None = None

    def __post_init__(self) -> None:
        if self.delimiter is not None:
            self.delimiter = _DELIMITER_NAMES.get(self.delimiter, self.delimiter)
            if not isinstance(self.delimiter, str) or len(self.delimiter) != 1 or self.delimiter in '"\r\n':
                raise SPOpInfError(f"delimiter is {self.delimiter!r}. Give one character, 'tab' or 'space'.")
        if self.decimal is not None:
            check_choice(self.decimal, "decimal", (".", ","))
        if self.header is not None and not isinstance(self.header, bool):
            raise SPOpInfError(f"header is {self.header!r}. Give True or False, and pass over lines with skip_rows.")
        check_choice(self.layout, "layout", LAYOUTS)
        if self.axes is not None:
            self.axes = checked_axes(self.axes)
            if self.transpose:
                raise SPOpInfError("The axes already say which one is time. Leave out transpose.")
        if self.name_column is not None and self.member_column is not None:
            raise SPOpInfError("A table has either a column of names or a column of members. Give one of the two.")
        self.skip_rows = as_count(self.skip_rows, "skip_rows", least=0)
        self.markers, self.missing_words = _numbers_and_words(self.missing)

    @property
    def describes_text(self) -> bool:
        given = (self.delimiter, self.decimal, self.header, self.encoding)
        return any(option is not None for option in given) or self.skip_rows > 0 or self.layout == "months"

    @property
    def chosen_columns(self) -> Selection | None:
        """The states of a table, whose variables are its columns."""
        return self.variables if self.columns is None else self.columns


def _numbers_and_words(missing: Any) -> tuple[list[float], list[str]]:
    numbers, words = [], []
    for marker in missing if isinstance(missing, list | tuple) else [missing]:
        if not isinstance(marker, str):
            numbers += as_tensor(marker, "missing").flatten().tolist()
            continue
        try:
            numbers.append(float(marker))
        except ValueError:
            words += [marker.strip()] if marker.strip() else []
    return numbers, words

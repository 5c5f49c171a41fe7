"""From lines to rows of cells: comments and the delimiter."""

import csv
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

from torch_spopinf.data.readers.request import WHITESPACE
from torch_spopinf.data.readers.text.cells import SPREADSHEET_ERRORS, CellKind, is_number, kind
from torch_spopinf.errors import DataError, reader_option

_COMMENT_MARKS = ("#", "%", "!", "//", "```")
_WORD = re.compile(r'"[^"]*"|\S+')
_TRAILING_COMMENT = re.compile(r'\s+#\s[^",;\t|]*$')


@dataclass(frozen=True)
class Rows:
    """The lines of a file that are neither blank nor comments, with their 1-based line numbers."""

    lines: list[str]
    line_numbers: Sequence[int]
    delimiter: str
    unit: str = "line"

    def __len__(self) -> int:
        return len(self.lines)

    def __getitem__(self, index: int) -> list[str]:
        return [cell.strip() for cell in split(self.lines[index], self.delimiter)]

    def place(self, index: int) -> str:
        return f"{self.unit} {self.line_numbers[index]}"

    def between(self, start: int, stop: int) -> "Rows":
        return Rows(self.lines[start:stop], self.line_numbers[start:stop], self.delimiter, self.unit)

    def sample(self) -> list[list[str]]:
        return [self[index] for index in _spread(self.lines)]

    def transposed(self) -> "Rows":
        """Return the columns as rows, without the titles above the table."""
        width = usual_width(self.sample())
        table = [self[index] for index in range(len(self))]
        for index, row in enumerate(table):
            if len(row) != width and row and kind(row[-1]) is CellKind.VALUE:
                raise DataError(f"{self.place(index)} has {len(row)} cells where others have {width}. Correct it.")
        columns = zip(*(row for row in table if len(row) == width), strict=True)
        return Rows(["\x1f".join(column) for column in columns], range(1, width + 1), "\x1f", "column")


def find_rows(lines: list[str], skip_rows: int, delimiter: str | None, decimal: str | None) -> Rows:
    """Drop blank lines and comments, and find the delimiter unless it is given."""
    if declared := re.fullmatch(r'"?sep=(.)"?', lines[0]):  # Excel's hint
        delimiter, skip_rows = delimiter or declared[1], max(skip_rows, 1)
    numbers = [n for n, line in enumerate(lines, 1) if n > skip_rows and _has_content(line)]
    content = [_TRAILING_COMMENT.sub("", line) if "#" in (line := lines[n - 1]) else line for n in numbers]
    return Rows(content, numbers, delimiter or _find_delimiter([content[i] for i in _spread(content)], decimal))


def split(line: str, delimiter: str) -> list[str]:
    """Return the cells of one line, without their quotes."""
    if '"' not in line:
        return line.split(None if delimiter == WHITESPACE else delimiter)
    if delimiter == WHITESPACE:
        return [word.strip('"') for word in _WORD.findall(line)]
    if line.count('"') % 2:  # a stray quote must not swallow the cells after it
        return line.split(delimiter)
    return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))


def usual_width(rows: list[list[str]]) -> int:
    """Return the row length that holds the most values."""
    values: Counter[int] = Counter()
    for row in rows:
        values[len(row)] += sum(kind(cell) is CellKind.VALUE for cell in row)
    if not values.total():
        raise DataError(f"It holds no numbers. If it should, name the separator: {reader_option('delimiter', ';')}.")
    return values.most_common(1)[0][0]


def _has_content(line: str) -> bool:
    text = line.strip()
    return not text.startswith(_COMMENT_MARKS) or text.startswith(SPREADSHEET_ERRORS) if text else "\t" in line


def _spread(lines: Sequence[str]) -> Sequence[int]:
    """Return the indices of up to a few hundred lines from all over the file; fewer if they are long."""
    if not lines:
        return []
    wanted = max(8, min(300, 100_000 // (1 + len(lines[len(lines) // 2]))))
    return range(0, len(lines), max(1, len(lines) // wanted))


def _find_delimiter(lines: list[str], decimal: str | None) -> str:
    words = [split(line, WHITESPACE) for line in lines]
    for delimiter in "\t;|,":
        rows = [split(line, delimiter) for line in lines]
        separated = [len(row) > 1 and _has_value(row) for row in rows]
        whole = sum(not done and _has_value(row) for done, row in zip(separated, words, strict=True))
        # Titles hold stray numbers too, so the last lines, which are surely data, may decide as well.
        if not any(separated) or (sum(separated) < whole and not all(separated[-2:])):
            continue
        data = [index for index, done in enumerate(separated) if done]
        cells, data_words = [rows[i] for i in data], [words[i] for i in data]
        if delimiter == "\t" and _tabs_only_align(cells, data_words):
            break
        if delimiter == "," and decimal != "." and _commas_are_decimal(cells, data_words, lines[: data[0]], decimal):
            break
        return delimiter
    return WHITESPACE


def _has_value(row: list[str]) -> bool:
    return any(kind(cell) is CellKind.VALUE for cell in row)


def _tabs_only_align(rows: list[list[str]], words: list[list[str]]) -> bool:
    """Whether tabs and spaces are mixed, or tabs repeated, merely to line up the columns."""
    if len({len(row) for row in words}) > 1:
        return False
    packed = any(kind(cell) is CellKind.TEXT and all(map(is_number, cell.split())) for row in rows for cell in row)
    return packed or len({len(row) for row in rows}) > 1


def _commas_are_decimal(rows: list[list[str]], words: list[list[str]], above: list[str], decimal: str | None) -> bool:
    """Whether lines such as ``1,5 2,5`` or ``1,5`` hold decimal commas rather than comma-separated cells."""
    if not all(is_number(word) and "." not in word for row in words for word in row if "," in word):
        return False
    if decimal == ",":
        return True
    if any(len(row) > 1 for row in words):
        return any(kind(cell) is CellKind.TEXT for row in rows for cell in row)
    if len(rows[0]) > 2 or (above and len(split(above[-1], ",")) == 2):
        return False
    if above and len(above[-1].split()) == 1:
        return True
    raise DataError(
        f"Lines such as {words[0][0]!r} are ambiguous: two columns, or one with a decimal comma. "
        f"Give {reader_option('delimiter', ',')} or {reader_option('decimal', ',')}."
    )

"""Words that stand for a missing value, such as ``MM``."""

import re
from collections.abc import Sequence

from torch_spopinf.data.readers.text.cells import CellKind, kind
from torch_spopinf.errors import DataError

_BETWEEN_CELLS = r'\s,;|"'
_CELL = re.compile(rf"[^{_BETWEEN_CELLS}]+")
_MARKER = re.compile(r"[^\W\d_]+|[*/]+")  # with a digit it is more likely a damaged number


class WordError(DataError):
    """A word in a column of numbers."""

    def __init__(self, message: str, word: str) -> None:
        super().__init__(message)
        self.word = word


def without_words(lines: list[str], words: Sequence[str]) -> list[str]:
    """Return the lines with NaN for the words. A line of names is left alone, as a column may be called the same."""
    if not words:
        return lines
    pattern = _whole_cells(words)

    def marked(line: str) -> str:
        changed, count = pattern.subn("NaN", line)
        kinds = set(map(kind, _CELL.findall(changed))) if count else {CellKind.TEXT}
        return changed if CellKind.VALUE in kinds or CellKind.TEXT not in kinds else line

    return list(map(marked, lines))


def is_marker(word: str, lines: list[str]) -> bool:
    """Whether a word that was found among numbers recurs beside values, as a slip or a repeated header does not."""
    if not _MARKER.fullmatch(word):
        return False
    holding = filter(_whole_cells([word]).search, lines)
    return sum(CellKind.VALUE in map(kind, _CELL.findall(line)) for line in holding) > 1


def _whole_cells(words: Sequence[str]) -> re.Pattern[str]:
    return re.compile(rf"(?<![^{_BETWEEN_CELLS}])(?:{'|'.join(map(re.escape, words))})(?![^{_BETWEEN_CELLS}])")

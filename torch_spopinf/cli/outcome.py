"""What a command has to say, for people and for programs."""

import textwrap
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any


@dataclass
class Outcome:
    """Paragraphs of text, and the same facts for ``--json``."""

    paragraphs: list[str] = field(default_factory=list)
    facts: dict[str, Any] = field(default_factory=dict)

    def add(self, paragraph: str, **facts: Any) -> None:
        self.paragraphs += [paragraph] if paragraph else []
        self.facts |= facts


def prose(text: str) -> str:
    """Wrap sentences for a terminal."""
    return textwrap.fill(text, 110, break_on_hyphens=False, break_long_words=False)


def table(header: Sequence[str], rows: Sequence[Sequence[str | float]]) -> str:
    """Align a table with labels on the left and numbers on the right."""
    cells = [list(header), *([cell if isinstance(cell, str) else f"{cell:.4g}" for cell in row] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    pads = [str.ljust if isinstance(cell, str) else str.rjust for cell in (rows[0] if rows else header)]
    return "\n".join(
        "  " + "  ".join(pad(cell, width) for pad, cell, width in zip(pads, row, widths, strict=True)) for row in cells
    )


def counted(count: int, noun: str, plural: str = "") -> str:
    """Return "1 state" or "1,200 states"."""
    return f"{count:,} {noun if count == 1 else plural or noun + 's'}"

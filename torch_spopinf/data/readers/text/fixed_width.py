"""Fixed-width cells that touch, since a minus sign fills the blank between them: ``23.9-0.1``."""

import re
from collections import Counter

# A date's hyphen and Fortran's bare exponent (2.5-101) are followed by no decimal point, and by no marker of nines.
_TOUCHING = re.compile(r"-(?<=[\d.]-)(?=\d*\.\d|9{3,}(?!\d))")
_SEPARATOR = re.compile(r"[,;|\t]")
_WORD = re.compile(r"\S+")
_SAMPLE = 300  # lines


def parted(lines: list[str]) -> list[str]:
    """Return the lines with a blank between touching cells, if that makes cells end in the same places as others do."""
    if not _TOUCHING.search("\n".join(lines)):
        return lines
    sample = [line for line in lines[:: 1 + len(lines) // _SAMPLE] if any(map(str.isdigit, line))]
    usual = set(Counter(map(_right_edges, sample)).most_common(1)[0][0]) if sample else set()

    def is_aligned(line: str) -> bool:
        return not _SEPARATOR.search(line) and usual.issuperset(_right_edges(line))

    return [_TOUCHING.sub(" -", line) if _TOUCHING.search(line) and is_aligned(line) else line for line in lines]


def _right_edges(line: str) -> tuple[int, ...]:
    edges = [word.end() for word in _WORD.finditer(line)] + [sign.start() for sign in _TOUCHING.finditer(line)]
    return tuple(sorted(edges))

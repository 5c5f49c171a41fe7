"""Where experiments put their results, and how they write tables and figures."""

import math
import os
import statistics
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any


def output_folder(*parts: str) -> Path:
    """Return a folder under ``./outputs``, or under ``$SPOPINF_OUTPUTS`` if that is set, and create it."""
    folder = Path(os.environ.get("SPOPINF_OUTPUTS", "outputs"), *parts)
    folder.mkdir(parents=True, exist_ok=True)
    return folder


def number(value: Any, digits: int = 3) -> str:
    """Return a number to `digits` significant digits, or a dash if it is not finite."""
    value = float(value)
    if not math.isfinite(value):
        return "–"
    if value == 0:
        return "0"
    mantissa, exponent = f"{value:.{digits - 1}e}".split("e")
    if -3 <= int(exponent) <= 4:
        return f"{value:.{max(0, digits - 1 - int(exponent))}f}"
    return f"{mantissa}e{int(exponent)}"


def mean_and_spread(values: Iterable[Any]) -> str:
    """Return "mean ± standard deviation" of two or more finite values."""
    values = [float(value) for value in values]
    return f"{number(statistics.fmean(values))} ± {number(statistics.stdev(values), 2)}"


def markdown_table(header: Sequence[Any], rows: Iterable[Sequence[Any]]) -> str:
    """Return a Markdown table. Strings and whole numbers stand as they are; other cells go through `number`."""

    def line(cells: Sequence[Any]) -> str:
        texts = (str(cell).replace("|", r"\|") if isinstance(cell, str | int) else number(cell) for cell in cells)
        return f"| {' | '.join(texts)} |"

    return "\n".join([line(header), "|---" * len(header) + "|", *map(line, rows)])


def write_report(path: Path, sections: dict[str, str]) -> None:
    """Write each section under its title to a Markdown file, and print the same text."""
    text = "\n".join(f"## {title}\n\n{body}\n" for title, body in sections.items())
    path.write_text(text, encoding="utf-8")
    print(text)


def new_figure(rows: int = 1, columns: int = 1, panel: tuple[float, float] = (3.0, 2.2), **options: Any) -> Any:
    """Return a figure that needs no display, and its ``(rows, columns)`` axes, each of `panel` inches."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(panel[0] * columns, panel[1] * rows), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False, **options)

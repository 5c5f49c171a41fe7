"""Showing how far long work has come: as a bar on a terminal, and otherwise as a line in the log now and then."""

import logging
import sys
from time import monotonic
from typing import Any, Self

import torch

FIRST_LINE, BETWEEN_LINES = 15.0, 30.0  # seconds

logger = logging.getLogger("torch_spopinf")
if logger.level == logging.NOTSET:
    logger.setLevel(logging.INFO)


def progress(description: str, total: float | None = None, unit: str = "it") -> Any:
    """Return a context whose ``update`` counts the work that is done. Work that ends quickly shows nothing."""
    if not (hasattr(sys.stderr, "isatty") and sys.stderr.isatty()):
        return _Logged(description, total, unit)
    from tqdm import tqdm

    return tqdm(desc=description, total=total, unit=unit, delay=1.0, leave=False)


class _Logged:
    """Progress for a pipe, a notebook or a cluster's log file, where a bar would fill the page."""

    def __init__(self, description: str, total: float | None, unit: str) -> None:
        self.description, self.total, self.unit = description, total, unit
        self.done = 0.0
        self.started = _now()
        self.next_line = self.started + FIRST_LINE

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: Any) -> None:
        pass

    def update(self, done: float = 1) -> None:
        self.done += done
        now = _now()
        if now < self.next_line or self.done == self.total:
            return
        self.next_line = now + BETWEEN_LINES
        count = f"{self.unit} {self.done:,.0f}" if self.total is None else f"{self.done / self.total:.0%}"
        line = f"{self.description}: {count} after {now - self.started:.0f} s"
        if logger.hasHandlers():
            logger.info(line)
        elif logger.isEnabledFor(logging.INFO) and sys.stderr is not None:  # a script that has not set up logging
            print(line, file=sys.stderr, flush=True)


def _now() -> float:
    """A graph that is being compiled cannot read the clock, and has no progress to show."""
    return 0.0 if torch.compiler.is_compiling() else monotonic()

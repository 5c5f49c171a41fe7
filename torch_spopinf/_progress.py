"""Progress bars for long work."""

from typing import Any


def progress(description: str, total: float | None = None, unit: str = "it") -> Any:
    """Return a tqdm bar that shows only on a terminal, and only once the work has lasted a second."""
    from tqdm import tqdm

    return tqdm(desc=description, total=total, unit=unit, disable=None, delay=1.0, leave=False)

"""Progress bars for long work."""

import sys
from typing import Any, Self


def progress(description: str, total: float | None = None, unit: str = "it") -> Any:
    """Return a tqdm bar that shows only on a terminal, and only once the work has lasted a second."""
    if not (hasattr(sys.stderr, "isatty") and sys.stderr.isatty()):
        return _Unseen()  # even a hidden bar takes as long to make as a short run takes
    from tqdm import tqdm

    return tqdm(desc=description, total=total, unit=unit, delay=1.0, leave=False)


class _Unseen:
    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: Any) -> None:
        pass

    def update(self, done: float = 1) -> None:
        pass

"""What a data frame's labels say about its numbers."""

from typing import Any

import numpy as np

from torch_spopinf.errors import DataError, warn


def check_index(x: Any, name: str) -> None:
    """Warn if `x` is a frame, given with one step, whose dates have gaps."""
    index: Any = getattr(x, "index", None)
    if getattr(getattr(index, "dtype", None), "kind", "") not in ("M", "m") or len(x) < 3:
        return
    if has_gaps(index):
        warn(f"The dates in {name}.index are not evenly spaced, but dt treats them so. Pass t={name}.index instead.")


def has_gaps(stamps: Any) -> bool:
    """Whether dates or times skip a step, repeat or run backwards."""
    if len(stamps) < 3 or isinstance(stamps[0], str):
        return False
    steps = np.asarray(stamps[1:] - stamps[:-1])
    steps = (steps.astype("m8[us]") if steps.dtype.kind == "O" else steps).astype(np.float64)
    return bool(steps.max() > 1.5 * np.median(steps) or steps.min() <= 0)


def require_order(expected: list[str] | None, given: Any, kind: str = "states") -> None:
    """Raise if the labels `given` are a model's names in another order."""
    if expected is not None and given is not None and list(given) != expected and set(given) == set(expected):
        raise DataError(f"The columns are {list(given)}, but the model's {kind} are {expected}. Reorder them.")

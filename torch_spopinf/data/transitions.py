"""Explicit pairs of states."""

from typing import Any

from torch_spopinf._tensors import as_tensor
from torch_spopinf.errors import DataError


class Transitions:
    """Pairs of states a known time apart, for data that are not one unbroken record.

    Args:
        start: The earlier states, ``(n, r)``.
        end: The later states, ``(n, r)``.
        dt: The time between them: one number, or one a pair, ``(n,)``.
    """

    def __init__(self, start: Any, end: Any, dt: Any) -> None:
        self.start, self.end = as_tensor(start, "start"), as_tensor(end, "end")
        self.dt = as_tensor(dt, "dt")
        if self.start.shape != self.end.shape or self.start.ndim not in (1, 2):
            raise DataError(
                f"start has shape {tuple(self.start.shape)} and end {tuple(self.end.shape)}. Both must be (pairs, r)."
            )
        if self.start.device != self.end.device:
            raise DataError(f"start is on {self.start.device} and end on {self.end.device}. Move them to one device.")
        if self.dt.numel() != 1 and self.dt.squeeze().shape != (len(self),):
            raise DataError(f"dt has shape {tuple(self.dt.shape)}. Give one number, or one a pair: ({len(self)},).")

    def __len__(self) -> int:
        return len(self.start)

    def __repr__(self) -> str:
        return f"Transitions(<{len(self)} pairs>)"

"""A user's closure in the units of the built-in ones."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torch_spopinf.integration.sde import Drift
from torch_spopinf.nn.calls.calling import in_own_dtype
from torch_spopinf.nn.files.portable import portable
from torch_spopinf.nn.networks.closures import HORIZON, StateNetwork


@portable
class ScaledClosure(StateNetwork):
    """``size * closure(a)`` on standardised states, which level off far from the data. Inputs come in [-1, 1]."""

    def __init__(self, dim: int, closure: Callable, *, inputs: int = 0, period: float | None = None) -> None:
        super().__init__(dim, inputs, period, None)
        self.closure = closure

    def _function(self, dtype: torch.dtype) -> Drift:
        inner = in_own_dtype(self.closure, self.signals)

        def scaled(states: Tensor, signals: Tensor | None = None) -> Tensor:
            levels = HORIZON * ((states - self.mean) / (HORIZON * self.spread)).tanh()
            seen = None if signals is None else (signals - self.signal_center) / self.signal_scale
            return inner(levels, seen) * self.size

        return scaled

    def _arguments(self) -> dict[str, Any]:
        return {"dim": self.dim, "closure": self.closure} | self.signals.network_arguments()

"""What torchsde needs beyond `f` and `g`: a way to pass inputs, and a `g_prod` that steps aside for another `g`."""

import math
import sys
from collections.abc import Callable
from typing import Any, TypeVar, cast

from torch import Tensor, nn

from torch_spopinf._tensors import as_positive, as_tensor
from torch_spopinf.data.drives import require_finite_inputs
from torch_spopinf.errors import DataError
from torch_spopinf.nn.calls.driving import FINITE, extent_of

SNAP = 1e-4  # of a step: a solver's time this little short of a sample has reached it, but for rounding
_Method = TypeVar("_Method", bound=Callable[..., Any])


class DrivenSDE(nn.Module):
    """What a model's `with_inputs` returns. It shares the model's parameters."""

    def __init__(self, model: Any, u: Any, dt: float | None, t0: float) -> None:
        super().__init__()
        self.model = model
        self.t0 = float(t0)
        self.dt = None if dt is None else as_positive(dt, "dt")
        self.u: Callable[[Tensor], Any] | Tensor = u
        if callable(u):
            return
        self.u = inputs = as_tensor(u, "u")
        require_finite_inputs(inputs, "u", FINITE)
        if dt is None and inputs.ndim > 1:
            raise DataError(f"u has shape {tuple(inputs.shape)}, so it is a series. Pass the dt between its rows.")
        if inputs.numel() % model.signals.inputs == 0:  # any other shape is refused when the solver asks
            model._warn_beyond(extent_of(inputs.reshape(-1, model.signals.inputs)))

    @property
    def noise_type(self) -> str:
        return self.model.noise_type

    @property
    def sde_type(self) -> str:
        return self.model.sde_type

    def f(self, t: Tensor, y: Tensor) -> Tensor:
        return self.model.f(t, y, self._at(t))

    def g(self, t: Tensor, y: Tensor) -> Tensor:
        return self.model.g(t, y, self._at(t))

    def g_prod(self, t: Tensor, y: Tensor, v: Tensor) -> Tensor:
        return self.model.g_prod(t, y, v, self._at(t))

    def _at(self, t: Tensor) -> Any:
        if not isinstance(self.u, Tensor):
            return self.u(t)
        if self.dt is None:
            return self.u
        row = math.floor((float(t) - self.t0) / self.dt + SNAP)
        if not 0 <= row < len(self.u):
            raise DataError(
                f"The solver asked for time {float(t):g}, but u has {len(self.u)} rows from {self.t0:g}, at steps of "
                f"{self.dt:g}. Pass more inputs, and float64 times."
            )
        return self.u[row]


class _Shortcut:
    """torchsde prefers ``g_prod`` to ``g``, even after ``names={"diffusion": ...}`` has replaced ``g``.

    It offers no hook for that, so the method itself looks at who is asking for it.
    """

    def __init__(self, method: Callable[..., Any]) -> None:
        self.method = method

    def __get__(self, model: Any, owner: type | None = None) -> Any:
        caller = sys._getframe(1)
        if caller.f_code.co_qualname == "RenameMethodsSDE.__init__" and caller.f_locals.get("diffusion", "g") != "g":
            raise AttributeError(self.method.__name__)
        return self.method.__get__(model, owner)


def shortcut_for_g(method: _Method) -> _Method:
    """Return a method that torchsde does not see once ``g`` has been replaced by name."""
    return cast(_Method, _Shortcut(method))

"""Explicit pairs of states."""

from typing import Any, Self

import torch
from torch import Tensor

from torch_spopinf._devices import widened
from torch_spopinf._tensors import as_positive, as_tensor
from torch_spopinf.errors import DataError
from torch_spopinf.typing import ArrayLike, TimeStep


class Transitions:
    """Pairs of states that are a known time apart. Pass them to a fit in place of ``x, dt``.

    Args:
        start: The earlier states, ``(n, r)``.
        end: The later states, ``(n, r)``.
        dt: The time between them: one number, or one for each pair, ``(n,)``.

    Raises:
        DataError: If the shapes do not agree.

    Example:
        >>> import torch_spopinf as sp
        >>> x = sp.systems.lorenz84().sample(seed=0)  # 16,001 snapshots, 0.005 apart
        >>> pairs = sp.Transitions(x[:-1:10], x[1::10], dt=0.005)
        >>> sp.SPOpInfLayer(3).fit(pairs).transitions
        1600
    """

    derivatives = False  # whether the pairs stand for time derivatives

    def __init__(self, start: ArrayLike, end: ArrayLike, dt: TimeStep) -> None:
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

    @classmethod
    def from_derivatives(cls, x: ArrayLike, dxdt: ArrayLike, dt: float) -> Self:
        """Return states with their time derivatives, such as a solver gives, in the form that a fit takes.

        A fit then regresses the derivatives on the states. No difference is taken, so every ``scheme`` gives the
        same result. `autofit`, `verify` and a memory need trajectories, and refuse these data.

        Args:
            x: The states, ``(n, r)``, in any order, or a list of runs. Any inputs go to the fit, one row for each.
            dxdt: Their time derivatives, in the same shape.
            dt: The step that the model will take by default. It does not affect the drift. The noise is that which
                adds as much in one such step as the misfit of the derivatives does.

        Returns:
            The pairs ``(x, x + dt * dxdt)``, in float64.
        """
        states, rates = _all_rows(x, "x"), _all_rows(dxdt, "dxdt")
        if states.shape != rates.shape or states.ndim not in (1, 2):
            raise DataError(
                f"x has shape {tuple(states.shape)} and dxdt {tuple(rates.shape)}. Give both as (n, r), with one row "
                "for each state; opinf's arrays need a transpose."
            )
        dt = as_positive(dt, "dt")
        states = widened(states)
        pairs = cls(states, states + dt * widened(rates).to(states.device), dt)
        pairs.derivatives = True
        return pairs

    def __len__(self) -> int:
        return len(self.start)

    def __repr__(self) -> str:
        return f"Transitions(<{len(self)} pairs>)"


def _all_rows(values: Any, name: str) -> Tensor:
    if isinstance(values, list | tuple) and values and all(getattr(run, "ndim", 0) == 2 for run in values):
        runs = [as_tensor(run, name) for run in values]
        if len({run.shape[1] for run in runs}) == 1:
            return torch.cat(runs)
    return as_tensor(values, name)

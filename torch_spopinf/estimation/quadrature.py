"""The windows of the integral scheme, and the weights that integrate the drift over them.

Over a window of k steps, ``a[k] - a[0]`` is the integral of the drift. A polynomial through the drift's values at the
k + 1 snapshots gives that integral as a weighted sum. With equal steps this is Boole's rule for k = 4, which is of
sixth order, Simpson's rule for k = 2, and the trapezoidal rule for k = 1.
"""

from collections.abc import Callable
from typing import NamedTuple, Self

import torch
from torch import Tensor

from torch_spopinf._devices import running_sum
from torch_spopinf.data.record import Chunk, Record
from torch_spopinf.structure.signals import Signals

BOOLE, SIMPSON, TRAPEZOID = 4, 2, 1  # the steps in a window


class Quadrature(NamedTuple):
    """The inside of ``n`` windows of ``k`` steps each.

    Attributes:
        states: ``(k + 1, n, r)``: the snapshots.
        weights: ``(k, k + 1, n)``: the weight of each snapshot in the integral over each step. They sum to 1 in each
            window. The last axis has length 1 if all the windows have the same steps.
        signals: ``(k, n, s)``: the inputs and the season that hold in each step, or None.
    """

    states: Tensor
    weights: Tensor
    signals: Tensor | None

    @classmethod
    def of(cls, chunk: Chunk, signals: Signals) -> Self:
        return cls(torch.stack(chunk.states), _weights(chunk.dt), signals.over_steps(chunk.drive))

    def mean(self, values: Tensor) -> Tensor:
        """Return the time average ``(n, c)`` of values ``(k + 1, n, c)`` at the snapshots."""
        return (self.weights.sum(0)[..., None] * values).sum(0)

    def mean_in_steps(self, function: Callable[[Tensor, Tensor], Tensor]) -> Tensor:
        """Return the time average of a function of the states and the signals, which jump from one step to the next."""
        assert self.signals is not None
        parts = [
            weight[:, None] * function(states, held)
            for weights, held in zip(self.weights, self.signals, strict=True)
            for weight, states in zip(weights, self.states, strict=True)
        ]
        return sum(parts[1:], parts[0])


def by_rule(record: Record) -> list[tuple[int, Record]]:
    """Return the steps in a window of each rule, with the runs for which it is the highest that fits.

    The error of the trapezoidal rule would spoil the others. So runs of two rows are left out, unless they are most of
    the record.
    """
    parts = {
        BOOLE: record.with_runs([run for run in record.runs if len(run.states) > BOOLE]),
        SIMPSON: record.with_runs([run for run in record.runs if SIMPSON < len(run.states) <= BOOLE]),
        TRAPEZOID: record.with_runs([run for run in record.runs if len(run.states) <= SIMPSON]),
    }
    if 2 * parts[TRAPEZOID].count() < record.count():
        del parts[TRAPEZOID]
    return [(steps, part) for steps, part in parts.items() if part.runs]


def _weights(dt: Tensor) -> Tensor:
    """Return the weights that integrate every polynomial of degree ``k`` exactly, for steps ``(k, n)``."""
    times = torch.cat([torch.zeros_like(dt[:1]), running_sum(dt)]).T
    times = times / times[:, -1:] - 0.5  # centred in a window of length 1, which keeps the powers well conditioned
    degrees = torch.arange(len(dt) + 1, device=dt.device)[:, None]
    powers = times[:, None] ** degrees
    integrals = (times[:, None] * powers / (degrees + 1)).diff(dim=-1)
    return torch.linalg.solve(powers, integrals).permute(2, 1, 0)

"""Wiener increments: drawing them, and handing them to torchsde."""

import math
import random
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from torch_spopinf._devices import exact_device
from torch_spopinf._tensors import as_count, as_positive, as_tensor
from torch_spopinf.errors import DataError, SPOpInfError
from torch_spopinf.typing import ArrayLike

Seed = int | torch.Generator | None
BLOCK = 1 << 18  # normal numbers drawn at a time


def as_generator(seed: Seed, device: torch.device) -> torch.Generator | None:
    """Return the generator that `seed` names; None stands for torch's global one.

    A generator of another kind of device cannot draw on this one, so it is asked for a seed.
    """
    if isinstance(seed, torch.Generator) and seed.device.type != device.type:
        seed = int(torch.randint(2**32, (), generator=seed, device=seed.device))
    if seed is None or isinstance(seed, torch.Generator):
        return seed
    seed = as_count(seed, "seed", least=0)
    # The CPU generator reads only the low 32 bits, so a larger seed is mixed down to them.
    return torch.Generator(device).manual_seed(seed if seed < 2**32 else random.Random(seed).getrandbits(32))


def block_length(shape: torch.Size) -> int:
    """Return how many steps of noise for states of this shape make one block."""
    return max(BLOCK // shape.numel() // 16, 1) * 16


def normal_blocks(count: int, shape: torch.Size, seed: Seed, device: torch.device) -> Iterator[Tensor]:
    """Yield `count` standard normal draws of `shape`, in blocks ``(n, *shape)``.

    They are float32, which torch draws several times as fast; the steppers widen them before any arithmetic. Torch
    fills 16 numbers at a time, so drawing whole multiples makes a shorter run the start of a longer one.
    """
    generator = as_generator(seed, device)
    length = block_length(shape)
    for first in range(0, count, length):
        steps = min(length, count - first)
        size = steps * shape.numel()
        draws = torch.randn(-(-size // 16) * 16, generator=generator, dtype=torch.float32, device=device)
        yield draws[:size].view(steps, *shape)


class BrownianIncrements:
    """Given Wiener increments as a Brownian motion, to pass as ``bm`` to ``torchsde.sdeint``.

    The path is a straight line between its grid points, so the solver's step should be `dt` or a multiple of it.

    Args:
        increments: The increments, ``(steps, batch, r)``, as `Model.simulate` takes them.
        dt: The time that each increment spans.
        t0: The time at which the first one starts.
    """

    levy_area_approximation = "space-time"

    def __init__(self, increments: ArrayLike, dt: float, t0: float = 0.0) -> None:
        increments = as_tensor(increments, "increments")
        if increments.ndim not in (2, 3) or not increments.is_floating_point() or not len(increments):
            raise DataError(f"increments has shape {tuple(increments.shape)}. Give floats, as (steps, batch, r).")
        self._increments = increments[:, None] if increments.ndim == 2 else increments
        self._dt = as_positive(dt, "dt")
        self._t0 = float(t0)
        self.shape = tuple(self._increments.shape[1:])
        self.dtype = increments.dtype
        self.device = increments.device

    def __call__(self, ta: Any, tb: Any = None, return_U: bool = False, return_A: bool = False) -> Any:
        """Return ``W(tb) - W(ta)``, and with `return_U` also the integral of ``W(s) - W(ta)`` over the interval."""
        if return_A:
            raise SPOpInfError("Given increments hold no Levy area. Choose a method that does not need one.")
        start, stop = (0.0, self._position(ta)) if tb is None else (self._position(ta), self._position(tb))
        first = math.floor(start)
        last = math.ceil(stop)
        cells = torch.arange(first, last, dtype=torch.float64, device=exact_device(self.device))
        left = cells.clamp(min=start)
        right = (cells + 1).clamp(max=stop)

        def combine(weights: Tensor) -> Tensor:
            return torch.tensordot(weights.to(self.dtype).to(self.device), self._increments[first:last], dims=1)

        increment = combine(right - left)
        return (increment, combine((right - left) * (stop - (left + right) / 2) * self._dt)) if return_U else increment

    def _position(self, time: Any) -> float:
        """Return a time in steps, snapped to the grid where only the solver's rounding keeps it off."""
        position = (float(time) - self._t0) / self._dt
        steps = len(self._increments)
        if not -0.01 <= position <= steps + 0.01:
            raise DataError(
                f"The solver asked for time {float(time):g}, but the increments cover [{self._t0:g}, "
                f"{self._t0 + steps * self._dt:g}]. Pass more increments, and float64 times."
            )
        return round(position) if abs(position - round(position)) < 1e-6 else min(max(position, 0), steps)

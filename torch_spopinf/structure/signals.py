"""What drives a model from outside: the *signals* ``w = [u, cos θ, sin θ, cos 2θ, ...]``, ``θ = 2π t / period``.

Within any one step the signals are constant. An input holds its value at the step's start, and the season is that of
the step's middle. A parameter is an input that never changes.
"""

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_spopinf._limits import require_room_for_members
from torch_spopinf.errors import SPOpInfError, option

MOST_CORNERS = 4096  # each is a matrix to factor in every Newton step of a certificate


class Drive(NamedTuple):
    """The inputs and the times beside states ``(time, batch, r)``. Each is None where nothing needs it."""

    inputs: Tensor | None = None  # (time, batch, m)
    times: Tensor | None = None  # (time, batch), float64

    def map(self, function: Callable[[Tensor], Tensor]) -> "Drive":
        """Apply to both a function of their two leading axes."""
        if self.inputs is None and self.times is None:
            return self
        return Drive(*(None if part is None else function(part) for part in self))

    def at(self, *index: Any) -> "Drive":
        """Index both along their leading axes."""
        return self.map(lambda part: part[index])

    def after(self, rows: int, dt: float) -> "Drive":
        """Return the drive of a run from so many rows later. Of the times, a run needs only that of its start."""
        inputs, times = self
        return Drive(None if inputs is None else inputs[rows:], None if times is None else times[:1] + rows * dt)

    def stamped(self, rows: int, dt: float, members: int) -> "Drive":
        """Return the first so many rows of a run's drive, with a time for each, and for every member."""
        inputs, times = self
        if times is not None:
            times = times[0] + dt * torch.arange(rows, dtype=torch.float64, device=times.device)[:, None]
        return Drive(inputs, times).map(lambda part: part[:rows].expand(rows, members, *part.shape[2:]))

    def repeated(self, copies: int) -> "Drive":
        """Return the drive with each member `copies` times in a row, unless all share it."""
        for part in self:
            if part is not None and part.shape[1] > 1:
                require_room_for_members(copies * part.numel() * part.dtype.itemsize, part.device)
        return self.map(lambda part: part if part.shape[1] == 1 else part.repeat_interleave(copies, 1))

    def from_start(self) -> dict[str, Any]:
        """Return the keywords `u` and `t0` of a run that starts at the first row."""
        return _given(u=self.inputs, t0=None if self.times is None else self.times[0])

    def pointwise(self) -> dict[str, Any]:
        """Return the keywords `u` and `t` of a call on the states themselves."""
        return _given(u=self.inputs, t=self.times)

    @staticmethod
    def join(drives: Sequence["Drive"], axis: int = 1) -> "Drive":
        """Return drives side by side, or with `axis` 0 one after the other."""
        return Drive(*(None if parts[0] is None else torch.cat(parts, axis) for parts in zip(*drives, strict=True)))


@dataclass(frozen=True)
class Signals:
    """Which signals a model has. Every one is a forcing; the waves, and `bilinear` inputs, also multiply the states."""

    inputs: int = 0
    bilinear: bool = False
    period: float | None = None
    harmonics: int = 0

    def __bool__(self) -> bool:
        return self.count > 0

    @property
    def waves(self) -> int:
        return 2 * self.harmonics

    @property
    def count(self) -> int:
        return self.inputs + self.waves

    @property
    def modulators(self) -> slice:
        """The signals that multiply the states."""
        return slice(0 if self.bilinear else self.inputs, self.count)

    def network_arguments(self) -> dict[str, Any]:
        """Return the keywords with which a built-in network sees these signals."""
        return {"inputs": self.inputs, "period": self.period} if self else {}

    def for_network(self) -> "Signals":
        """Return those that a network sees: the inputs, and the first harmonic, from which it can make any other."""
        return Signals(self.inputs, False, self.period, min(self.harmonics, 1))

    def columns_in(self, wider: "Signals") -> slice:
        """Return where these sit among signals that have the same inputs and period, or more where these have none."""
        return slice(wider.inputs - self.inputs, wider.inputs + self.waves)

    def require_within(self, wider: "Signals", role: str) -> None:
        """Raise unless a model with `wider` signals has those that its part in this `role` sees."""
        if self.inputs not in (0, wider.inputs) or self.period not in (None, wider.period):
            raise SPOpInfError(
                f"{role} has inputs={self.inputs} and period={self.period}, but the layer has inputs={wider.inputs} "
                f"and period={wider.period}. Give it the layer's, or leave them out."
            )

    def arguments(self) -> dict[str, Any]:
        """Return a layer's keywords for them: only those in use, so that earlier releases read a layer without any."""
        inputs = {"inputs": self.inputs, "bilinear": self.bilinear} if self.inputs else {}
        return inputs | ({"period": self.period, "harmonics": self.harmonics} if self.harmonics else {})

    def at(self, drive: Drive) -> Tensor | None:
        """Return the float64 signals ``(..., count)`` of inputs ``(..., m)`` and times ``(...)``; None if none."""
        parts = []
        if self.inputs:
            assert drive.inputs is not None
            parts.append(drive.inputs.double())
        if self.harmonics:
            assert drive.times is not None
            parts.append(self.season(drive.times))
        return torch.cat(parts, dim=-1) if parts else None

    def over_steps(self, drive: Drive) -> Tensor | None:
        """Return the signals ``(time - 1, batch, count)`` that hold in each step between snapshots."""
        inputs, times = drive
        held = None if inputs is None else inputs[:-1]
        return self.at(Drive(held, None if times is None else (times[:-1] + times[1:]) / 2))

    def season(self, times: Tensor) -> Tensor:
        """Return the waves ``(..., 2 harmonics)`` at times ``(...)``."""
        assert self.period is not None
        orders = torch.arange(1, self.harmonics + 1, dtype=torch.float64, device=times.device)
        angles = (times.double() % self.period)[..., None] * (orders * (2 * math.pi / self.period))
        return torch.stack([angles.cos(), angles.sin()], dim=-1).flatten(-2)

    def drive_of(self, signals: Tensor) -> Drive:
        """Undo `at`, up to a whole number of periods."""
        inputs = signals[..., : self.inputs] if self.inputs else None
        if self.period is None:
            return Drive(inputs)
        turns = torch.atan2(signals[..., self.inputs + 1], signals[..., self.inputs]) / (2 * math.pi)
        return Drive(inputs, turns % 1 * self.period)

    def labels(self, input_names: Sequence[str] | None = None) -> list[str]:
        """Return each signal in words."""
        inputs = [f"u{n}" for n in range(self.inputs)] if input_names is None else list(input_names)
        if len(inputs) != self.inputs:
            raise SPOpInfError(f"The model has {self.inputs} inputs but {len(inputs)} names. Give one name an input.")
        angles = ["wt" if order == 1 else f"{order}wt" for order in range(1, self.harmonics + 1)]
        return [*inputs, *(f"{wave}({angle})" for angle in angles for wave in ("cos", "sin"))]

    def corners(self, input_range: Tensor) -> Tensor:
        """Return signals ``(n, count)`` whose convex hull holds the modulators at all times, for inputs in a range.

        Inputs that only force sit at the middle of their range ``(2, m)``.
        """
        seasons = self._season_corners(input_range)
        if self.bilinear and 2**self.inputs * len(seasons) > MOST_CORNERS:
            raise SPOpInfError(
                f"A bound over {self.inputs} bilinear inputs would have to hold at over {MOST_CORNERS} corners of "
                f"their range. Keep fewer inputs, or leave out {option('bilinear')}."
            )
        sides = input_range.T if self.bilinear else input_range.mean(0)[:, None]
        boxes = list(itertools.product(*(sorted(set(side)) for side in sides.tolist())))
        inputs = input_range.new_tensor(boxes).view(len(boxes), self.inputs)
        return torch.cat([inputs.repeat_interleave(len(seasons), 0), seasons.repeat(len(inputs), 1)], dim=1)

    def _season_corners(self, like: Tensor) -> Tensor:
        """Return the waves at even phases, stretched until their hull holds the whole cycle.

        A kernel that is nowhere negative averages the corners into the waves at any phase, once each harmonic is
        divided by the kernel's Fourier coefficient. That of Fejér and Korovkin has them closest to one.
        """
        if self.period is None:
            return like.new_zeros(1, 0)
        phases = 4 * self.harmonics + 4
        taps = phases - self.harmonics  # any more, and the phases would alias the kernel
        window = (torch.arange(1, taps + 1).to(like) * (math.pi / (taps + 1))).sin()
        gains = torch.stack([window[k:] @ window[:-k] for k in range(1, self.harmonics + 1)]) / (window @ window)
        return self.season(torch.arange(phases).to(like) * (self.period / phases)) / gains.repeat_interleave(2)


NO_SIGNALS = Signals()
NO_DRIVE = Drive()


def holding(function: Callable[..., Tensor], signals: Any) -> Callable[..., Tensor]:
    """Return a drift or a noise with its last argument, the signals, fixed. Without any, it is not passed."""
    return function if signals is None else lambda *arguments: function(*arguments, signals)


def each_step(signals: Tensor | None, steps: int) -> Sequence[Tensor | None]:
    """Return the signals ``(steps, ...)`` one step at a time, or None for each."""
    return [None] * steps if signals is None else signals.unbind()


def _given(**values: Tensor | None) -> dict[str, Tensor]:
    return {name: value for name, value in values.items() if value is not None}

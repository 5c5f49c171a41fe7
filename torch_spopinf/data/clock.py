"""How the times that data carry relate to a model's own time, which a fit with `dt` counts in a unit of the user's."""

from typing import Any, NamedTuple, Self

import numpy as np

from torch_spopinf._tensors import as_positive, as_tensor
from torch_spopinf.data.labels import Stamps
from torch_spopinf.data.regular import SKIPPED
from torch_spopinf.data.times import calendar_times
from torch_spopinf.errors import DataError, warn


class Clock(NamedTuple):
    """A model's time is ``offset + scale * stamp``, for stamps that are `dated` or else for plain numbers."""

    offset: float = 0.0
    scale: float = 1.0
    dated: bool = False

    @classmethod
    def through(cls, stamps: Stamps, dt: float, t0: float) -> Self:
        """Return the clock by which evenly spaced stamps begin at `t0` and are `dt` apart."""
        numbers = stamps.numbers()
        scale = dt / usual_step(numbers)
        return cls(float(t0 + dt * (len(numbers) - 1) - scale * numbers[-1]), scale, stamps.dated)

    def times(self, stamps: Stamps) -> np.ndarray:
        return self.offset + self.scale * stamps.numbers()


def timing(stamps: list[Stamps | None], several: bool, dt: Any, t: Any, t0: Any) -> tuple[Any, Any, Clock]:
    """Return a record's `t` and `t0`, which the trajectories' own `stamps` may give, and the clock that they set."""
    if getattr(getattr(dt, "dtype", None), "kind", "") == "M":
        raise DataError("dt holds dates. Pass time stamps as t=...")
    if t is not None:
        first = t[0] if isinstance(t, list | tuple) and len(t) and hasattr(t[0], "__len__") else t
        return t, t0, Clock(dated=Stamps.of(first).dated)
    known = [own for own in stamps if own is not None]
    if len(known) < len(stamps):
        return t, t0, Clock(dated=t0 is not None and Stamps.of(t0).dated)
    if dt is None:
        return [own.given for own in known] if several else known[0].given, t0, Clock(dated=known[0].dated)
    if any(own.has_gaps() for own in known):
        warn("The times of x are not evenly spaced, but dt treats them so. Leave out dt to use them.")
        return t, t0, Clock()
    first = known[0].numbers()
    start = as_tensor(calendar_times(t0[0] if isinstance(t0, list | tuple) else 0.0 if t0 is None else t0), "t0")
    one_step = not isinstance(dt, list | tuple) and not getattr(dt, "ndim", 0)
    if not (one_step and start.numel() == 1 and len(first) > 1 and np.isfinite(first).all()):
        return t, t0, Clock()
    clock = Clock.through(known[0], as_positive(dt, "dt"), float(start))
    if several and isinstance(t0, float) and t0 == 0:  # the default, which would put all the runs at one phase
        t0 = [float(clock.scale * (own.numbers()[:1].sum() - first[0])) for own in known]
    return t, t0, clock


def usual_step(times: Any) -> float:
    """Return the mean step between times, without any gaps. Unlike the median, it suits calendar months."""
    steps = np.diff(times)
    return float(steps[steps < SKIPPED * np.nanmedian(steps)].mean())

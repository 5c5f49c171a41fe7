"""The usual baseline for two-scale Lorenz-96: the true resolved equations, a cubic in each variable, and AR(1) noise.

It is the additive scheme of Arnold, Moroz and Palmer (2013, Phil. Trans. R. Soc. A 371, 20110479).
"""

from typing import NamedTuple, Self

import torch
from torch import Tensor

from experiments.hybrid.systems import FORCING


def resolved(x: Tensor) -> Tensor:
    return (x.roll(-1, -1) - x.roll(2, -1)) * x.roll(1, -1) - x + FORCING


def powers(x: Tensor) -> Tensor:
    return torch.stack([torch.ones_like(x), x, x**2, x**3], dim=-1)


def missing_tendency(path: Tensor, dt: float) -> tuple[Tensor, Tensor]:
    """Return the middle of each step of a path, and the tendency that the resolved equations lack there."""
    middle = (path[1:] + path[:-1]) / 2
    return middle, path.diff(dim=0) / dt - resolved(middle)


class Polynomial(NamedTuple):
    cubic: Tensor
    persistence: float  # of the noise, from one step to the next
    size: float
    dt: float

    @classmethod
    def fit(cls, x: Tensor, dt: float) -> Self:
        middle, tendency = missing_tendency(x, dt)
        cubic = torch.linalg.lstsq(powers(middle).flatten(0, -2), tendency.reshape(-1, 1)).solution[:, 0]
        noise = tendency - powers(middle) @ cubic
        return cls(cubic, float((noise[1:] * noise[:-1]).mean() / noise.square().mean()), float(noise.std()), dt)

    def forecast(self, history: Tensor, leads: list[int], members: int, seed: int) -> Tensor:
        """Return ensembles ``(leads, starts, members, r)``. The noise goes on from its last value in the history."""
        generator, ensembles = torch.Generator().manual_seed(seed), []
        middle, tendency = missing_tendency(history[-2:], self.dt)
        noise = (tendency - powers(middle) @ self.cubic)[0][:, None]
        x = history[-1][:, None].expand(-1, members, -1)
        for step in range(1, max(leads) + 1):
            shock = torch.randn(x.shape, dtype=x.dtype, generator=generator)
            noise = self.persistence * noise + self.size * (1 - self.persistence**2) ** 0.5 * shock
            half = x + self.dt / 2 * (resolved(x) + powers(x) @ self.cubic + noise)
            x = x + self.dt * (resolved(half) + powers(half) @ self.cubic + noise)
            if step in leads:
                ensembles.append(x)
        return torch.stack(ensembles)

"""Runs with the statistics of `simulate` at fine substeps, from fewer of them.

`simulate` adds each kick of noise after the drift, so a snapshot holds a whole kick that the drift has not yet damped.
Keeping that small takes several times the substeps that the drift needs. Yet a snapshot taken halfway through its kick
is right to second order (Strang splitting), and one a little later carries just the excess of a finer run.
"""

import math
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from torch_spopinf.integration.brownian import Seed, as_generator
from torch_spopinf.nn import seam
from torch_spopinf.nn.layer import layer_of
from torch_spopinf.nn.sde import SDEModule

MOST_MERGED = 5  # fine substeps in one; the error of second order in a variance is then a third of a percent


class Pace(NamedTuple):
    """Steps of `dt`, taken in `substeps` parts in place of `fine`."""

    dt: float
    fine: int
    substeps: int

    @classmethod
    def of(cls, model: SDEModule, states: Tensor, dt: float, fine: int) -> Self:
        """Return the pace among states ``(n, r)``. Noise that depends on the state or on signals allows no haste."""
        if fine == 1 or model.signals or getattr(model, "diffusion", None) is not None:
            return cls(dt, fine, fine)
        return cls(dt, fine, min(max(seam.drift_substeps(model, states, dt), math.ceil(fine / MOST_MERGED)), fine))

    def run(self, model: SDEModule, starts: Tensor, steps: int, seed: Seed, **driven: Any) -> Tensor:
        """Return paths ``(steps + 1, *starts.shape)``."""
        if self.substeps == self.fine:
            return model.simulate(starts, steps, self.dt, self.fine, seed=seed, **driven)
        generator, factor = as_generator(seed, starts.device), layer_of(model).noise_factor.detach().to(starts).T

        def draw(count: int) -> Tensor:
            draws = torch.randn(count, *starts.shape, generator=generator, dtype=torch.float32, device=starts.device)
            return draws.mul_(math.sqrt(self.dt / self.substeps))

        late = (1 - self.substeps / self.fine) / 2  # the share of a kick that comes after its snapshot
        increments, others = draw(steps * self.substeps), draw(steps + 1)
        kicked = starts + math.sqrt(late) * others[0].to(starts) @ factor
        paths = model.simulate(kicked, steps, self.dt, self.substeps, increments=increments)
        # Given a whole kick, its late part is that share of it plus an independent rest: a Brownian bridge.
        last = increments[self.substeps - 1 :: self.substeps]
        bridge = (math.sqrt(late * (1 - late)) * others[1:]).sub_(last, alpha=late)
        return torch.cat([starts[None], paths[1:] + bridge.to(starts) @ factor])

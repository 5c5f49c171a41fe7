"""The step of a memory on a lattice, whose weights are the same at every site."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_spopinf._devices import full_precision
from torch_spopinf.integration.memory import Corrector, flow, shifted
from torch_spopinf.integration.schedule import Schedule
from torch_spopinf.integration.sde import STAGES, Drift
from torch_spopinf.integration.stepper import State, Stepper
from torch_spopinf.structure.lattice import Neighbourhood, at_every_site, by_site
from torch_spopinf.structure.memory import Memory


class SiteMemory(NamedTuple):
    """The `memory` of one site's channels, which sees the states and the residuals in its `neighbourhood`."""

    memory: Memory
    neighbourhood: Neighbourhood
    conserves_mass: bool  # then each channel's mean over the sites is taken out of what the memory adds
    noise_neighbourhood: Neighbourhood
    kernel: Tensor  # (channels, m): the weights on the increments there, in place of the memory's own noise


class LatticeMemoryStepper(Stepper):
    """Its state is a `Past`, as for any memory."""

    def __init__(
        self, schedule: Schedule, drift: Drift, parts: int, site: SiteMemory, corrector: Corrector | None
    ) -> None:
        super().__init__(schedule)
        self.drift, self.parts, self.site, self.corrector = drift, parts, site, corrector
        self.drift_calls, memory, around = parts * STAGES["rk4"], site.memory, site.neighbourhood
        self.seen = 2 * around.size
        constant, on_states, on_residuals = memory.lags.split(memory.weights)
        blocks = torch.cat([on_states, on_residuals]).unflatten(-1, (memory.lags.dim, -1))
        self.weights = blocks.permute(3, 1, 0, 2).flatten(2).flatten(0, 1)  # (offsets * channels, lags * channels)
        self.constant, self.center = constant, at_every_site(memory.center, around.lattice.dim)

    def step(self, state: State, *prepared: Any) -> State:
        (snapshot, states, residuals, _, hidden), memory = state, self.site.memory
        past, errors = [*states.unbind(1), snapshot], residuals.unbind(1)
        with full_precision(snapshot.device):
            kick = self._by_channel(self.site.noise_neighbourhood.convolve(self.site.kernel, prepared[0]))
            term, log_scale = self._term(past, errors), None
            if self.corrector is not None:
                change, log_scale, hidden = self.corrector(past, errors, hidden, None)
                term, log_scale = term + self._by_channel(change), self._by_channel(log_scale)
            if memory.guard is not None:
                taper = memory.guard.taper(by_site(snapshot - self.center, memory.lags.dim)).mT
                term = taper * term.clamp(-memory.guard.cap[:, None], memory.guard.cap[:, None])
                log_scale = None if log_scale is None else taper * log_scale
            added = term + (kick if log_scale is None else kick * log_scale.exp())
            if self.site.conserves_mass:
                added = added - added.sum(-1, keepdim=True) / added.shape[-1]
            residual = added.flatten(1)
            reached = flow(self.drift, snapshot, self.schedule.step, self.parts, None) + residual
        return reached, shifted(states, snapshot[:, None]), shifted(residuals, residual[:, None]), None, hidden

    def _by_channel(self, states: Tensor) -> Tensor:
        return states.unflatten(1, (self.site.memory.lags.dim, -1))

    def _term(self, states: Sequence[Tensor], residuals: Sequence[Tensor]) -> Tensor:
        """Return ``(members, channels, sites)``. Summing the lags first leaves one field an offset to shift."""
        memory, around, lattice = self.site.memory, self.site.neighbourhood, self.site.neighbourhood.lattice
        offsets = [states[-1 - lag] - self.center for lag in (0, *memory.lags.steps)]
        seen = torch.cat([*offsets, *(residuals[-lag] for lag in memory.lags.steps)], dim=1)
        sums = self.weights @ seen.unflatten(1, (-1, lattice.sites))
        padded = lattice.padded(sums.view(len(seen), -1, lattice.channels, *lattice.shape), around.reach).unbind(1)
        parts = [lattice.window(field, offset) for field, offset in zip(padded, around.offsets, strict=True)]
        return sum(parts[1:], parts[0]).flatten(2) + self.constant

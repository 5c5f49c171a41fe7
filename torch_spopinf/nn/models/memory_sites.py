"""A memory on a stencil, whose weights are the same at every site."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_spopinf.data.record import Record
from torch_spopinf.errors import SPOpInfError
from torch_spopinf.integration.forms import StencilForm
from torch_spopinf.integration.lattices import LatticeMemoryStepper, SiteMemory
from torch_spopinf.integration.memory import Past
from torch_spopinf.integration.schedule import Schedule
from torch_spopinf.nn.models.memory import MemoryModel
from torch_spopinf.nn.models.model import Boundedness
from torch_spopinf.nn.models.stencil import local_neighbourhood
from torch_spopinf.nn.networks.memory import MemoryRing
from torch_spopinf.structure.lattice import Lattice, Neighbourhood
from torch_spopinf.structure.memory import Lags
from torch_spopinf.structure.signals import Drive
from torch_spopinf.structure.stencil import noise_neighbourhood, plain_noise


class LatticeMemory(MemoryModel):
    """What `MemoryModel` makes of a base on a lattice.

    The term at a site is linear in the states and the base's errors in its neighbourhood, and the guard acts site by
    site. The noise has its own size, and the pattern of the layer's. If the layer conserves mass, so does all that the
    memory adds.
    """

    def __init__(self, base: Any, lags: Any = None, network: Any = None, *, feature_steps: int | None = None) -> None:
        _check_network(network, base.lattice)
        super().__init__(base, lags, network, feature_steps=feature_steps)

    @property
    def initial_state(self) -> Tensor | None:  # type: ignore[override]
        """The last state of the record that the layer was fitted to."""
        return self.layer.initial_state

    def make_state_at(self, states: Tensor, drive: Drive, dt: float) -> Past:
        """The past is a straight line along the base's step, which made no errors."""
        states = states.to(self.center)
        backwards = torch.arange(self.history_length - 1, 0, -1, device=states.device).to(states)[:, None]
        earlier = states[:, None] - backwards * (self._flow(states) - states)[:, None]
        return Past(states, earlier, torch.zeros_like(earlier))

    def make_history(self, states: Tensor, drive: Drive) -> tuple[Tensor, None]:
        return torch.cat(
            [self.make_state_at(states, drive, self._own_step()).states.transpose(0, 1), states[None]]
        ), None

    def make_stepper(self, schedule: Schedule, dtype: torch.dtype) -> LatticeMemoryStepper:
        drift = self.base._stepped(dtype).drift
        return LatticeMemoryStepper(schedule, drift, self._parts, self._site(), self._corrector())

    def boundedness(self) -> Boundedness:
        return self.layer.boundedness()

    def export_arrays(self) -> dict[str, Any]:
        neighbours = np.array([(channel, *offset) for channel, offset in self._neighbourhood.members])
        return super().export_arrays() | {
            "memory_neighbours": neighbours,
            "memory_noise_kernel": self._site().kernel,
            "memory_conserves_mass": self.layer.conserve_mass,
        }

    @property
    def _neighbourhood(self) -> Neighbourhood:
        around = local_neighbourhood(self.layer)
        assert around is not None
        return around

    def _site(self) -> SiteMemory:
        noise = noise_neighbourhood(self.layer._terms), self.raw_noise.tril() @ self._noise_pattern()
        return SiteMemory(self._memory(), self._neighbourhood, self.layer.conserve_mass, *noise)

    def _noise_pattern(self) -> Tensor:
        """Return the layer's noise kernel with a unit covariance at one site, or the plainest if it has no noise.

        Independent sites in place of a difference of fluxes would force the long waves, which are hardly damped.
        """
        kernel = self.layer.noise_kernel.detach()
        root, singular = torch.linalg.cholesky_ex(kernel @ kernel.T)
        whitened = torch.linalg.solve_triangular(root, kernel, upper=False)
        return whitened.where(singular == 0, plain_noise(self.layer._terms, kernel))

    def _layout(self, steps: tuple[int, ...], feature_steps: int) -> Lags:
        return Lags(
            self.channels, steps, neighbours=len(self._neighbourhood.offsets), conserving=self.layer.conserve_mass
        )

    def _make_room_for_starts(self) -> None:
        """A stretch of the record would fit no other lattice, so none is kept."""

    def _learn_starts(self, record: Record) -> None:
        pass

    def _compiled(self) -> StencilForm | None:
        if self.network is not None or (base := self.base._compiled()) is None:
            return None
        site = self._site()
        return base._replace(kernel=site.kernel, parts=self._parts, site=site)

    def _move_to(self, lattice: Lattice) -> None:
        _check_network(self.network, lattice)
        self.dim = lattice.dim


def takes_a_ring(lattice: Lattice) -> bool:
    """Whether a flat state of the lattice is the ring of like sites that a `MemoryRing` sees."""
    return lattice.periodic == (True,) and lattice.channels == 1


def _check_network(network: Any, lattice: Lattice) -> None:
    if isinstance(network, MemoryRing) and not takes_a_ring(lattice):
        raise SPOpInfError(
            "A MemoryRing takes the states for one periodic ring of one channel, which this lattice is not. Leave it "
            "out, or put a ConvClosure in the base."
        )

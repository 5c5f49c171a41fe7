"""The rows of a regression on the past: a record's states, or on a lattice some of its sites with their neighbours."""

from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from torch_spopinf.data.record import Record
from torch_spopinf.structure.lattice import Lattice, Neighbourhood, by_site

MOST_NEIGHBOURS = 9  # sites that a regression on the past sees: its work grows as their square
MOST_ROWS = 250_000  # which give shared weights to a fraction of a percent
GOLDEN = 0.6180339887498949  # sites this far apart resonate with no pattern


@dataclass(frozen=True)
class Sites:
    """Turns states ``(time, batch, r)`` into rows ``(time, batch * count, n)``. Without a lattice they are the rows."""

    dim: int  # the equations
    neighbourhood: Neighbourhood | None = None
    chosen: Tensor | None = None

    @classmethod
    def of(cls, record: Record, neighbourhood: Neighbourhood | None) -> Self:
        if neighbourhood is None:
            return cls(record.dim)
        sites, transitions = (
            neighbourhood.lattice.sites,
            int(record.gather(record.lowest.new_tensor(record.count())).sum()),
        )
        count = min(max(MOST_ROWS // transitions, 1), sites)
        order = (torch.arange(sites, dtype=torch.float64, device=record.device) * GOLDEN % 1).argsort()
        return cls(neighbourhood.lattice.channels, neighbourhood, order[:count])

    @property
    def count(self) -> int:
        """The rows that one state gives."""
        return 1 if self.chosen is None else len(self.chosen)

    @property
    def neighbours(self) -> int:
        return 1 if self.neighbourhood is None else len(self.neighbourhood.offsets)

    def own(self, states: Tensor) -> Tensor:
        """Return each row's own states."""
        return states if self.chosen is None else by_site(states, self.dim)[:, :, self.chosen].flatten(1, 2)

    def around(self, states: Tensor) -> Tensor:
        """Return the values that each row sees."""
        if self.neighbourhood is None or self.chosen is None:
            return states
        seen = self.neighbourhood.gather(states.flatten(0, 1)).unflatten(1, (*states.shape[:2], -1))
        return seen[..., self.chosen].flatten(2).permute(1, 2, 0)


def rival_neighbourhood(lattice: Lattice | None) -> Neighbourhood | None:
    """Return what the VAR sees on a lattice, which is as much as any memory does."""
    return None if lattice is None else remembered_neighbourhood(lattice, (min(lattice.shape) - 1) // 2)


def remembered_neighbourhood(lattice: Lattice, reach: int) -> Neighbourhood:
    """Return what a regression on the past sees beside a stencil of this reach."""
    return Neighbourhood(lattice, min(reach, int(MOST_NEIGHBOURS ** (1 / len(lattice.shape))) // 2))

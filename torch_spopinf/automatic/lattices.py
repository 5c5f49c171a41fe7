"""The reaches that `autofit` tries on a record of a lattice."""

from torch_spopinf.data.record import Record
from torch_spopinf.structure.lattice import Lattice

LONGEST = (5, 3)  # reach, in one dimension and in two
MOST_WORK = 2e12  # multiplications in one pass over the record, about a minute, beyond which no longer reach is tried


def reaches(record: Record, lattice: Lattice) -> tuple[int, ...]:
    """Return those at which a site's neighbours are distinct and a fit is affordable. The shortest always is."""

    def work(reach: int) -> float:
        products = (lattice.channels * (2 * reach + 1) ** len(lattice.shape)) ** 2 / 3
        return record.count() * lattice.sites * products**2

    longest = min(LONGEST[len(lattice.shape) - 1], (min(lattice.shape) - 1) // 2)
    return 1, *(reach for reach in range(2, longest + 1) if work(reach) <= MOST_WORK)

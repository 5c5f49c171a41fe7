"""What `autofit` reads off a record of a lattice: whether it conserves mass, and which reaches are worth trying."""

from torch_spopinf.data.record import Record
from torch_spopinf.structure.lattice import Lattice, by_site

CONSERVED = 0.05  # of the change in mass that independent sites would give, which leaves room for rounding in a file
SAMPLE = 1 << 20  # values
LONGEST = (5, 3)  # reach, in one dimension and in two
MOST_WORK = 2e12  # multiplications in one pass over the record, about a minute, beyond which no longer reach is tried


def conserves_mass(record: Record, lattice: Lattice) -> bool:
    """Whether the lattice is closed, and no step changes any channel's sum by much."""
    sample = record.sample(max(SAMPLE // record.dim, 8))
    assert sample is not None
    changes = by_site(sample.states[1] - sample.states[0], lattice.channels)
    total, independent = changes.sum(1).square().sum(0), changes.square().sum((0, 1))
    return all(lattice.periodic) and bool((total <= CONSERVED**2 * independent).all())


def reaches(record: Record, lattice: Lattice) -> tuple[int, ...]:
    """Return those at which a site's neighbours are distinct and a fit is affordable. The shortest always is."""

    def work(reach: int) -> float:
        products = (lattice.channels * (2 * reach + 1) ** len(lattice.shape)) ** 2 / 3
        return record.count() * lattice.sites * products**2

    longest = min(LONGEST[len(lattice.shape) - 1], (min(lattice.shape) - 1) // 2)
    return 1, *(reach for reach in range(2, longest + 1) if work(reach) <= MOST_WORK)

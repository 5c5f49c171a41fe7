"""Whether a record suits the lattice that it is fitted on. A stencil would fit any of these faults in silence."""

import re
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from torch_spopinf.data.alignment import SAME_SPACING
from torch_spopinf.data.grid import Grid
from torch_spopinf.data.record import Record
from torch_spopinf.errors import warn, wording
from torch_spopinf.structure.lattice import Lattice

SNAPSHOTS = 32  # that are looked at
COPY = 1e-3  # two sites are copies if they differ by less than this share of what neighbours do
MOST_COPIES = 9  # four ghost cells on each side, and a repeated end
CONSTANT = 1e-6  # of the variation in time that the other sites have


def warn_of_misfits(record: Record, lattice: Lattice) -> None:
    """Warn of repeated points, and of ends that are held at a value which the lattice does not have."""
    _warn_of_text_order(record.names)
    sample = record.sample(SNAPSHOTS)
    assert sample is not None
    fields = lattice.fields(torch.cat(sample.states))
    for axis, periodic in enumerate(lattice.periodic):
        name = "the axis" if len(lattice.shape) == 1 else f"the {('first', 'second')[axis]} axis"
        along = fields.movedim(2 + axis, 0)
        for message in list(_constant_ends(along, name, periodic)) or (_repeats(along, name) if periodic else ()):
            warn(message)


def warn_of_uneven_spacing(grid: Grid | None) -> None:
    """Warn of an axis of the sites whose coordinates are not evenly spaced."""
    for axis in grid.coordinates if grid else ():
        if len(axis.dimensions) != 1 or not axis.is_numeric or len(axis.values) < 3:
            continue
        values = np.array(axis.values, dtype=float)
        steps = np.abs(np.diff(np.unwrap(values, period=360) if axis.measures("longitude") else values))
        if steps.max() > (1 + 2 * SAME_SPACING) * steps.min():
            warn(
                f"The spacing of {axis.name} varies from {steps.min():.3g} to {steps.max():.3g}, but a stencil is the "
                "same at every site. Interpolate the field to an even grid, or reduce it with "
                f"{wording('POD', '--rank')}."
            )


def _warn_of_text_order(names: list[str] | None) -> None:
    numbered = [re.fullmatch(r"(\D*)(\d+)", name) for name in names or ()]
    keys = [(match[1], int(match[2])) for match in numbered if match]
    if names and len(keys) == len(names) and names == sorted(names) and keys != sorted(keys):
        warn(
            f"The columns are sorted as text ({', '.join(names[:3])}, ...), but a stencil takes neighbouring columns "
            "for neighbouring sites. Put them in the order of their numbers."
        )


def _repeats(along: Tensor, name: str) -> Iterator[str]:
    """Take fields ``(sites, time, ...)``. A field that holds a whole number of shorter periods is no fault."""
    neighbours = along.diff(dim=0).norm()

    def are_copies(first: Tensor, second: Tensor) -> bool:
        return bool((first - second).norm() / len(first) ** 0.5 < COPY * neighbours / len(along) ** 0.5)

    for count in range(min(MOST_COPIES, len(along) // 3), 0, -1):
        if are_copies(along[:count], along[-count:]) and not are_copies(along, along.roll(count, 0)):
            fault = "repeats the first" if count == 1 else "repeat the first, as ghost cells do"
            sites = "site" if count == 1 else f"{count} sites"
            yield (
                f"The last {sites} along {name} {fault}. A periodic lattice holds each point once, so the stencil "
                f"will be wrong. Drop the last {sites}, which leaves {len(along) - count}."
            )
            return


def _constant_ends(along: Tensor, name: str, periodic: bool) -> Iterator[str]:
    variation = along.std(1).flatten(1).amax(1)
    if len(along) < 3 or not (variation[[0, -1]] < CONSTANT * variation.max()).all():
        return
    ends = wording("periodic=False", "--ends zero")
    if along[[0, -1]].abs().max() > CONSTANT * along.abs().max():
        remedy = "Subtract a steady field that has those end values, drop both end sites"
    else:
        remedy = "Drop both end sites"
    yield (
        f"Both ends of {name} are constant in time, as at a wall, but the lattice "
        f"{'is periodic' if periodic else 'lets them move, and has its zeros beyond them'}. {remedy}, and use {ends}."
    )

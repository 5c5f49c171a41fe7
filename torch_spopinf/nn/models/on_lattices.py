"""What the layers on a lattice share: how they read fields, and what they remember of them."""

from typing import Any

import torch
from torch import Tensor

from torch_spopinf.data.axes import SiteFields
from torch_spopinf.data.grid import Grid
from torch_spopinf.data.lattice_checks import warn_of_misfits
from torch_spopinf.data.record import Record
from torch_spopinf.data.sites import conserves_mass
from torch_spopinf.errors import option, warn
from torch_spopinf.nn.calls.sites import as_flat_states, checked_source
from torch_spopinf.structure.lattice import Lattice

LATTICE_ATTRIBUTES = ("channel_names", "axes", "grid")


def fields_to_fit(layer: Any, x: Any, dt: Any, t: Any, missing: str, sharded: bool) -> tuple[Record, SiteFields | None]:
    """Return the record in some fields, and their description if they have one. Warn if they do not suit the layer."""
    source = checked_source(x, layer.lattice)
    record = layer._record(as_flat_states(x, layer.lattice, "x"), dt, t, None, None, missing, sharded)
    if layer.conserve_mass and layer.known_drift is None and not conserves_mass(record, layer.lattice):
        warn(
            "The sum of the record over its sites changes, which this model cannot follow. Unless that is "
            f"measurement noise, leave out {option('conserve_mass')}."
        )
    warn_of_misfits(record, layer.lattice)
    return record, source


def move_record(layer: Any, lattice: Lattice) -> None:
    """Put a layer on another lattice, with all that it remembers of its record. Its weights stay as they are."""
    if layer.grid is not None:
        layer.grid = Grid.from_json(layer.grid).resized(lattice.shape).to_json()
    if layer.initial_state is not None:
        layer.initial_state = tiled(layer.initial_state, layer.lattice, lattice)
    layer.lattice, layer.dim, layer.names = lattice, lattice.dim, None


def tiled(state: Tensor, source: Lattice, target: Lattice) -> Tensor:
    """Return a flat state repeated, or cut, to fill another lattice."""
    fields = source.fields(state)
    for axis, size in enumerate(target.shape, 1):
        fields = fields.index_select(axis, torch.arange(size, device=fields.device) % fields.shape[axis])
    return fields.flatten()

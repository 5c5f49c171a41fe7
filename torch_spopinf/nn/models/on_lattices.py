"""What the models on a lattice share: how they read fields, and how they move to a lattice of another size."""

from typing import Any

import torch
from torch import Tensor

from torch_spopinf._limits import require_memory
from torch_spopinf._tensors import check_choice
from torch_spopinf.data.axes import SiteFields
from torch_spopinf.data.grid import Grid
from torch_spopinf.data.lattice_checks import warn_of_misfits
from torch_spopinf.data.record import Record
from torch_spopinf.data.sites import conserves_mass
from torch_spopinf.errors import SPOpInfError, option, warn, wording
from torch_spopinf.nn.calls.builtin import copied
from torch_spopinf.nn.calls.calling import evaluating, in_own_dtype
from torch_spopinf.nn.calls.sites import as_flat_states, checked_source
from torch_spopinf.nn.files.portable import is_portable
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
    layer.lattice = lattice
    layer.dim = lattice.dim
    layer.names = None


def tiled(state: Tensor, source: Lattice, target: Lattice) -> Tensor:
    """Return a flat state repeated, or cut, to fill another lattice."""
    fields = source.fields(state)
    for axis, size in enumerate(target.shape, 1):
        fields = fields.index_select(axis, torch.arange(size, device=fields.device) % fields.shape[axis])
    return fields.flatten()


def moved_to(model: Any, lattice: Lattice, own: dict[str, Any]) -> Any:
    """Return a copy of a model on a lattice, with some of the user's `own` parts replaced."""
    if model.lattice is None:
        stencil = wording("a StencilLayer", "one with --lattice")
        raise SPOpInfError(
            f"This model has an equation for each state, so it cannot move to other sites. Fit {stencil}."
        )
    require_lattice(lattice)
    if (len(lattice.shape), lattice.channels) != (len(model.lattice.shape), model.lattice.channels):
        raise SPOpInfError(
            f"The model is for {model.lattice.describe()}, and cannot move to {lattice.describe()}. Only the number of "
            "sites along each axis may change."
        )
    require_memory(16.0 * lattice.dim, f"A state of {lattice.describe()}", "Choose fewer sites.")
    twin = copied(model)
    for role, part in own.items():
        check_choice(role, "A keyword of on", ("known_drift", "closure"))
        holders = [module for module in twin.modules() if hasattr(module, "named_parts") and hasattr(module, role)]
        if not holders or not callable(getattr(holders[0], role)) or not callable(part):
            raise SPOpInfError(f"{role} replaces a function or module of the model's by another. Leave it out.")
        delattr(holders[0], role)
        setattr(holders[0], role, part)
    for module in reversed(list(twin.modules())):  # a part moves before the model that holds it
        if hasattr(module, "_move_to"):
            module._move_to(lattice, model.lattice)
        elif is_portable(module):
            raise SPOpInfError(
                f"The weights of this {type(module).__name__} belong to its own sites, so it cannot move to others. "
                "Those of a StencilLayer, a ConvClosure and a MemoryRing are shared."
            )
    for role, part in twin.named_parts().items():
        if role != "network":
            _require_size(part, role, twin)
    return twin


@torch.no_grad()
def _require_size(part: Any, role: str, model: Any) -> None:
    try:
        with evaluating(part):
            in_own_dtype(part)(model._like().new_zeros(2, model.dim))
    except (RuntimeError, ValueError, IndexError) as error:
        raise SPOpInfError(
            f"The {role} does not take {model.dim:,} states ({error}). Pass one that does, by that name, to on."
        ) from error


def require_lattice(lattice: Any) -> None:
    if not isinstance(lattice, Lattice):
        raise SPOpInfError(f"lattice is {lattice!r}. Pass a Lattice, such as Lattice(64) or Lattice((32, 32)).")

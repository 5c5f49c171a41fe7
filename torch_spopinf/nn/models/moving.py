"""Moving a model whose weights are shared over the sites to a lattice of another size."""

from typing import Any, TypeVar

import torch

from torch_spopinf._limits import require_memory
from torch_spopinf._tensors import check_choice
from torch_spopinf.errors import SPOpInfError, wording
from torch_spopinf.nn.calls.builtin import copied
from torch_spopinf.nn.calls.calling import evaluating, in_own_dtype
from torch_spopinf.nn.files.portable import Portable
from torch_spopinf.nn.models.protocol import ModelProtocol
from torch_spopinf.structure.lattice import Lattice

Moved = TypeVar("Moved", bound=ModelProtocol)


def moved_to(model: Moved, lattice: Lattice, own: dict[str, Any]) -> Moved:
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
        holders = [module for module in twin.modules() if isinstance(module, ModelProtocol) and hasattr(module, role)]
        if not holders or not callable(getattr(holders[0], role)) or not callable(part):
            raise SPOpInfError(f"{role} replaces a function or module of the model's by another. Leave it out.")
        delattr(holders[0], role)
        setattr(holders[0], role, part)
    for module in reversed(list(twin.modules())):
        if isinstance(module, Portable):
            module._move_to(lattice, model.lattice)
    for role, part in twin.named_parts().items():
        if role != "network":
            _require_size(part, role, twin)
    return twin


@torch.no_grad()
def _require_size(part: Any, role: str, model: ModelProtocol) -> None:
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

"""Where a search runs. It takes a great many small steps in a row, and on an accelerator each costs a launch."""

from typing import Any

import torch
from torch import nn

from torch_spopinf._devices import HOST
from torch_spopinf.data.record import Record
from torch_spopinf.nn.calls.builtin import copied, is_common, is_ours
from torch_spopinf.nn.models.model import Model
from torch_spopinf.nn.models.protocol import has_kernel
from torch_spopinf.nn.networks.scaled import ScaledClosure
from torch_spopinf.structure.terms import Terms

# Both follow from counting operations, not from timing an accelerator.
MOST_STATES = 32  # up to here one member's drift, r^3 / 2 products, takes the CPU's kernel less time than a launch
MOST_PRODUCTS = 1e11  # in one pass over the record, which is then a few seconds of one core


def fastest_device(record: Record, *parts: object) -> torch.device:
    """Return the CPU for a small problem, and otherwise the record's device. The `parts` are those of its model."""
    if not all(map(_can_move, parts)):
        return record.device
    products = record.count() * Terms(record.dim).width ** 2
    return HOST if record.dim <= MOST_STATES and products <= MOST_PRODUCTS else record.device


def placed(part: Any, device: torch.device) -> Any:
    """Return an argument of a layer for a search on `device`. A module elsewhere is copied, and not itself moved."""
    if not isinstance(part, nn.Module) or not _can_move(part):
        return part
    is_there = all(tensor.device == device for tensor in (*part.parameters(), *part.buffers()))
    return part if is_there else copied(part).to(device)


def for_selection(model: Model) -> Model:
    """Return a small model on the CPU and with its kernels, as a copy if need be. A large one is returned as it is.

    The forecasts and the long runs that select a model are then quick, and the same whatever its device and stepper.
    """
    is_there = next(model.parameters()).device == HOST and model.stepper == "auto"
    if is_there or model.dim > MOST_STATES or not has_kernel(model):
        return model
    twin = copied(model).cpu()
    twin.stepper = "auto"
    return twin


def _can_move(part: Any) -> bool:
    """A user's own code may hold tensors of its device that ``to`` does not reach."""
    if not callable(part) or is_common(part):
        return True
    if isinstance(part, Model) and not all(map(_can_move, part.named_parts().values())):
        return False
    if isinstance(part, ScaledClosure):
        return _can_move(part.closure)
    return is_ours(type(part))

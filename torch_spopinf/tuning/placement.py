"""Where a search runs. It takes a great many small steps in a row, and on an accelerator each costs a launch."""

import torch

from torch_spopinf._devices import HOST
from torch_spopinf.data.record import Record
from torch_spopinf.nn.calls.builtin import is_ours
from torch_spopinf.structure.terms import Terms

# Both follow from counting operations, not from timing an accelerator.
MOST_STATES = 32  # up to here one member's drift, r^3 / 2 products, takes the CPU's kernel less time than a launch
MOST_PRODUCTS = 1e11  # in one pass over the record, which is then a few seconds of one core


def fastest_device(record: Record, *parts: object) -> torch.device:
    """Return the CPU for a small problem, and otherwise the record's device."""
    if any(callable(part) and not is_ours(type(part)) for part in parts):  # it may hold tensors of that device
        return record.device
    products = record.count() * Terms(record.dim).width ** 2
    return HOST if record.dim <= MOST_STATES and products <= MOST_PRODUCTS else record.device

"""What a fit tells a layer beside its weights, as part of the layer's `state_dict`.

The step and the scheme, without which the layer cannot forecast, are one more tensor of a fixed shape. That survives
whatever users do to a state dictionary: renaming its keys, averaging it, or writing it as safetensors. Names, the
basis and the end of the record have no fixed shape. They go into the dictionary's metadata, which `torch.save` and
Lightning's checkpoints keep.
"""

from contextlib import suppress
from typing import Any

import torch

from torch_spopinf.errors import ModelFileError
from torch_spopinf.nn.files.portable import FIT_ENTRY, describe, restore_attributes

SCHEME_CODES = (None, "euler", "midpoint", "flow", "integral")  # their places are stored, so a new one goes at the end
# These are the user's to set, so loading weights leaves them alone. The step and the scheme have their own entry.
NOT_IN_METADATA = ("notes", "sde_type", "dt", "scheme")
KEPT_IF_ABSENT = ("basis", "names", "input_names")  # which a user may have given the layer that loads


def add_attributes(layer: Any, state: dict[str, Any], prefix: str) -> None:
    """Add a layer's attributes to the state dictionary that holds its weights under `prefix`."""
    numbers = [layer.dt or 0.0, SCHEME_CODES.index(layer.scheme)]
    state[prefix + FIT_ENTRY] = torch.tensor(numbers, dtype=torch.float64, device="cpu")
    metadata = getattr(state, "_metadata", {}).get(prefix[:-1])
    if metadata is None:
        return
    metadata["attributes"] = attributes = {}
    for name in layer.saved_attributes:
        value = getattr(layer, name)
        if name in NOT_IN_METADATA or callable(value) or (value is None and name in KEPT_IF_ABSENT):
            continue
        with suppress(ModelFileError):  # an object of the user's own, which `save` refuses by name
            attributes[name] = describe(value, name)


def take_attributes(layer: Any, state: dict[str, Any], prefix: str, metadata: dict[str, Any]) -> None:
    """Undo `add_attributes`. The state dictionary of an earlier release has none, and then the layer keeps its own."""
    numbers = state.pop(prefix + FIT_ENTRY, None)
    if numbers is None or numbers.is_meta:
        return
    step, code = numbers.tolist()
    layer.dt = step or None
    layer.scheme = SCHEME_CODES[round(code)]
    restore_attributes(layer, metadata.get("attributes", {}), {})

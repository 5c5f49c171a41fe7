"""A `Sequential` of torch's common layers as plain values, from which it can be built again without any code."""

import inspect
from collections import OrderedDict
from typing import Any

from torch import nn

from torch_spopinf.errors import ModelFileError
from torch_spopinf.nn.calls.builtin import COMMON_LAYERS

_BY_NAME: dict[str, type[nn.Module]] = {kind.__name__: kind for kind in COMMON_LAYERS}
_NO_SETTINGS = {"self", "args", "kwargs", "device", "dtype"}


def describe_layers(module: nn.Module) -> dict[str, Any]:
    """Return the class and the constructor's arguments of a module that `is_common`."""
    if isinstance(module, nn.Sequential):  # `named_children` would skip a layer that is used twice
        parts = [[name, describe_layers(part)] for name, part in module._modules.items() if part is not None]
        return {"layer": "Sequential", "parts": parts}
    arguments = {name: getattr(module, name) for name in _settings(type(module)) if hasattr(module, name)}
    arguments |= {"bias": module.bias is not None} if "bias" in arguments else {}
    return {"layer": type(module).__name__, "settings": {name: _plain(value) for name, value in arguments.items()}}


def build_layers(description: dict[str, Any]) -> nn.Module:
    """Undo `describe_layers`, with fresh weights."""
    if (kind := _BY_NAME.get(description["layer"])) is None:
        raise ModelFileError(
            f"The model holds a {description['layer']}, which this version lacks. Upgrade torch_spopinf."
        )
    if kind is nn.Sequential:
        return nn.Sequential(OrderedDict((name, build_layers(part)) for name, part in description["parts"]))
    known = _settings(kind)  # another release of torch may have had more
    settings = {name: value for name, value in description["settings"].items() if name in known}
    return kind(**{name: tuple(value) if isinstance(value, list) else value for name, value in settings.items()})


def _settings(kind: type[nn.Module]) -> list[str]:
    return [name for name in inspect.signature(kind.__init__).parameters if name not in _NO_SETTINGS]


def _plain(value: Any) -> Any:
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return value.item() if hasattr(value, "item") else value  # a size may be one of NumPy's numbers

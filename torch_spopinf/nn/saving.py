"""Loading a saved model."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from torch import nn

from torch_spopinf._files import PathLike
from torch_spopinf.errors import ModelFileError
from torch_spopinf.nn.files import modelfile
from torch_spopinf.nn.files.portable import own_parts, restore
from torch_spopinf.nn.models import memory, spectral, stencil  # noqa: F401 (importing a class makes it loadable)
from torch_spopinf.nn.models.samples import PARTS, restore_checked
from torch_spopinf.nn.networks import convolutions  # noqa: F401


def load(path: PathLike, **own: Any) -> Any:
    """Read a model that `Model.save` wrote. Nothing is unpickled.

    The file holds the built-in parts, and any ``Sequential`` of torch's common layers. It holds no code, so you must
    pass back any other part of your own. A module that you pass receives its saved weights.

    Args:
        path: The model file.
        **own: Your own parts, as ``known_drift=``, ``features=``, ``closure=``, ``diffusion=``, ``network=`` or
            ``basis=``. For an instance of your own subclass, use ``model=``, ``base=`` or ``layer=``.

    Returns:
        The model, on the CPU.

    Raises:
        ModelFileError: If the file is damaged or of a newer format, if a part of your own is missing, or if a module
            that you pass does not give the saved values.

    Example:
        >>> import torch_spopinf as sp
        >>> model = sp.systems.lorenz84().model
        >>> model.save("lorenz84.safetensors")
        >>> sp.load("lorenz84.safetensors").equations() == model.equations()
        True
    """
    with reporting_damage(path):
        description, state = modelfile.read(path)
        for role in {role for role, part in own.items() if part is not None} - own_parts(description).keys():
            raise ModelFileError(f"The model in {path} has no {role} of your own to put back. Leave out {role}=...")
        return restore_checked(description, state, own, description.get("samples"))


def load_to_show(path: PathLike) -> Any:
    """Return a model with empty modules in the places of a user's code. It can be described, but not run."""
    with reporting_damage(path):
        description, state = modelfile.read(path)
        missing = {
            role: part
            for role, part in own_parts(description).items()
            if role in (*PARTS, "basis") and "layers" not in part
        }
        stand_ins = {role: type(part["name"], (nn.Module,), {"__module__": "own"})() for role, part in missing.items()}
        state = {key: value for key, value in state.items() if not _belongs(key, missing, description)}
        return restore(description, state, stand_ins)


@contextmanager
def reporting_damage(path: Any) -> Iterator[None]:
    """Turn whatever goes wrong in following a file's description into one clear error."""
    try:
        yield
    except ModelFileError:
        raise
    except (ValueError, KeyError, TypeError, AttributeError, RuntimeError, OverflowError) as error:
        raise ModelFileError(f"{path} does not describe a valid model, so it is damaged: {error}") from None


def _belongs(key: str, missing: dict[str, Any], description: Any) -> bool:
    """Whether an entry of the state is inside one of the missing parts. A part's attribute is named as its argument."""
    for name in key.split("."):
        description = (description.get("arguments", {}) | description.get("attributes", {})).get(name)
        if not isinstance(description, dict):
            return False
        if description["kind"] == "own":
            return description["role"] in missing
    return False

"""Loading a saved model."""

from typing import Any

from torch_spopinf._files import PathLike
from torch_spopinf.errors import ModelFileError
from torch_spopinf.nn import hybrid, layer, memory, memory_networks, modelfile  # noqa: F401 (importing a class makes it loadable)
from torch_spopinf.nn.portable import own_roles, restore


def load(path: PathLike, **own: Any) -> Any:
    """Return the model that `save` wrote, on the CPU.

    Code is never stored, so pass back what was your own: ``known_drift=``, ``closure=``, ``diffusion=`` or
    ``network=``, or ``model=``, ``base=`` or ``layer=`` for an instance of your own subclass.
    A module passed in receives its saved weights.
    """
    try:
        description, state = modelfile.read(path)
        for role in {role for role, part in own.items() if part is not None} - own_roles(description):
            raise ModelFileError(f"The model in {path} has no {role} of your own to put back. Leave out {role}=...")
        return restore(description, state, own)
    except ModelFileError:
        raise
    except (ValueError, KeyError, TypeError, AttributeError, RuntimeError, OverflowError) as error:
        raise ModelFileError(f"{path} does not describe a valid model, so it is damaged: {error}") from None

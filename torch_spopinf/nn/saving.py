"""Loading a saved model."""

from typing import Any

from torch_spopinf._files import PathLike
from torch_spopinf.errors import ModelFileError
from torch_spopinf.nn.files import modelfile
from torch_spopinf.nn.files.portable import own_roles, restore
from torch_spopinf.nn.models import memory  # noqa: F401 (it imports every class, which makes them loadable)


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

"""What a checkpoint holds besides Lightning's own entries: plain values that rebuild the module."""

import pickle
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any, NoReturn

import torch
from torch import Tensor

from torch_spopinf.errors import ModelFileError
from torch_spopinf.nn.portable import rebuild

KEY, VERSION = "torch_spopinf", 1
MODEL_ROLES = ("model", "layer", "closure", "diffusion", "known_drift")


def read(path: Any) -> dict[str, Any]:
    """Return a checkpoint, on the CPU, without unpickling any code."""
    try:
        return torch.load(path, map_location="cpu", weights_only=True)
    except FileNotFoundError:
        raise ModelFileError(f"There is no checkpoint at {path}. Check the name.") from None
    except (pickle.UnpicklingError, RuntimeError, EOFError, OSError, KeyError, IndexError, ValueError) as error:
        raise ModelFileError(
            f"{path} is truncated, or holds more than tensors and plain values ({type(error).__name__}). "
            "Give a checkpoint of a ClosureModule; for a file written by save(), use load()."
        ) from None


def our_entry(checkpoint: Any) -> dict[str, Any]:
    """Return this package's part of a checkpoint, if this release can read it."""
    entry = checkpoint.get(KEY) if isinstance(checkpoint, Mapping) else None
    if not isinstance(entry, dict):
        raise ModelFileError("This checkpoint was not written by a ClosureModule. Load it with the class that was.")
    if entry.get("version") != VERSION:
        raise ModelFileError(
            f"This checkpoint has format version {entry.get('version')}, newer than the {VERSION} that this release "
            "reads. Upgrade torch_spopinf."
        )
    return entry


def under(prefix: str, state: Mapping[str, Tensor]) -> dict[str, Tensor]:
    """Return the part of a state dictionary that belongs to one submodule."""
    return {key.removeprefix(prefix): tensor for key, tensor in state.items() if key.startswith(prefix)}


def training_parts(entry: dict[str, Any]) -> dict[str, Any]:
    """Return the loss, optimizer and scheduler of an entry, as the module's constructor takes them."""
    absent = {role: LeftBehind(role) for role in ("loss", "optimizer", "scheduler")}
    parts = {role: rebuild(entry[role], absent) for role in absent}
    return parts | {"loss": dict(parts["loss"])}


@contextmanager
def reporting_damage(path: Any) -> Iterator[None]:
    """Turn whatever goes wrong in following a checkpoint's description into one clear error."""
    try:
        yield
    except ModelFileError:
        raise
    except (ValueError, KeyError, TypeError, AttributeError, RuntimeError, OverflowError) as error:
        raise ModelFileError(f"{path} does not describe a valid model, so it is damaged: {error}") from None


class LeftBehind:
    """Holds the place of a user's loss, optimizer or scheduler, so that the model loads without them."""

    def __init__(self, role: str) -> None:
        self.role = role

    def __call__(self, *arguments: Any) -> NoReturn:
        raise ModelFileError(
            f"This module was trained with your own {self.role}, and code is never stored. "
            f"Pass it to load_from_checkpoint as {self.role}=..."
        )

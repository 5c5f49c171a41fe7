"""What a checkpoint holds besides Lightning's own entries: plain values that rebuild the module."""

import math
import pickle
from collections.abc import Mapping
from itertools import count
from typing import Any, NoReturn

import torch
from lightning.pytorch import Trainer
from lightning.pytorch.callbacks import ModelCheckpoint
from torch import Tensor, nn

from torch_spopinf.errors import ModelFileError
from torch_spopinf.nn.files.portable import is_portable, plain_attributes, rebuild, restore_attributes
from torch_spopinf.nn.models.base_layer import find_layer
from torch_spopinf.nn.models.model import Model
from torch_spopinf.nn.models.samples import restore_checked, take_samples

KEY, VERSION = "torch_spopinf", 1
MODEL_ROLES = ("model", "layer", "base", "network", "closure", "diffusion", "known_drift", "features", "basis")
SAME_LOSS = 1e-6  # relative: Lightning keeps its scores in float32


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


def attributes(model: Model) -> dict[str, Any]:
    """Return what a model holds beside its weights, such as its step, its names and its notes, in plain values."""
    return plain_attributes(find_layer(model) or model)


def set_attributes(model: Model, values: dict[str, Any]) -> None:
    """Undo `attributes`."""
    restore_attributes(find_layer(model) or model, values, {})


def fixed_buffers(module: nn.Module) -> dict[str, Tensor]:
    """Return the buffers of this package's modules: masks, flags and scales, which training never moves."""
    owners = [(name, part) for name, part in module.named_modules() if is_portable(part)]
    return {key: buffer for name, part in owners for key, buffer in part.named_buffers(name, recurse=False)}


def samples(model: Model, state: Mapping[str, Any]) -> dict[str, Any]:
    """Return those of a model's own code, unless a callback has put other weights in the `state`, such as averages."""
    weights = {name: weight for name, weight in model.named_parameters() if name in state}
    return take_samples(model) if all(weight.equal(state[name].to(weight)) for name, weight in weights.items()) else {}


def restore_model(entry: dict[str, Any], state: Mapping[str, Tensor], own: Mapping[str, Any], strict: bool) -> Any:
    """Return an entry's model. Unless `strict`, it keeps its own weights where `state` has none, and may differ."""
    if not strict:
        with torch.random.fork_rng(devices=[]):
            state = {key: state.get(key, fresh) for key, fresh in rebuild(entry["model"], own).state_dict().items()}
    return restore_checked(entry["model"], state, own, entry.get("samples") if strict else None)


def save_as_best(trainer: Trainer, loss: float, chosen: bool) -> None:
    """Save the module, whose validation loss is `loss`, and point the trainer's ``best_model_path`` at the file.

    A model that the judge has `chosen` is the best, whatever the losses of the others.
    """
    keeper = trainer.checkpoint_callback
    if not isinstance(keeper, ModelCheckpoint) or not _has_none_better(keeper, -math.inf if chosen else loss):
        return
    suffixes = (f"-v{version}" if version else "" for version in count())
    names = (f"best-of-{trainer.global_step}-steps{suffix}" for suffix in suffixes)
    paths = (f"{keeper.dirpath}/{name}{keeper.FILE_EXTENSION}" for name in names)
    keeper.best_model_path = next(path for path in paths if not keeper.file_exists(path, trainer))
    if keeper.monitor is not None:
        keeper.best_model_score = torch.tensor(loss)
    trainer.save_checkpoint(keeper.best_model_path, keeper.save_weights_only)


def _has_none_better(keeper: ModelCheckpoint, loss: float) -> bool:
    """Whether a callback calls the latest file best, or has missed this loss. One with its own measure decides."""
    if keeper.save_top_k == 0 or keeper.monitor not in (None, "val_loss"):
        return False
    return keeper.best_model_score is None or loss < (best := float(keeper.best_model_score)) - SAME_LOSS * abs(best)


def training_parts(entry: dict[str, Any]) -> dict[str, Any]:
    """Return the loss, optimizer and scheduler of an entry, as the module's constructor takes them."""
    absent = {role: LeftBehind(role) for role in ("loss", "optimizer", "scheduler")}
    parts = {role: rebuild(entry[role], absent) for role in absent}
    return parts | {"loss": dict(parts["loss"])}


class LeftBehind:
    """Holds the place of a user's loss, optimizer or scheduler, so that the model loads without them."""

    def __init__(self, role: str) -> None:
        self.role = role

    def __call__(self, *arguments: Any) -> NoReturn:
        raise ModelFileError(
            f"This module was trained with your own {self.role}, and code is never stored. "
            f"Pass it to load_from_checkpoint as {self.role}=..."
        )

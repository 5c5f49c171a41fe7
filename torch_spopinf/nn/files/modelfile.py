"""The model file: safetensors, with the module's description as JSON in the header."""

import json
from pathlib import Path
from typing import Any

import torch
from safetensors import SafetensorError, safe_open
from safetensors.torch import save_file
from torch import Tensor, nn

from torch_spopinf._checksum import checksum, verify_checksum
from torch_spopinf._files import PathLike, atomic_write
from torch_spopinf.errors import ModelFileError, warn, wording
from torch_spopinf.nn.files.portable import attached_weights, describe, describe_as_own, own_parts, without_fit_entries

FORMAT, VERSION = "torch_spopinf.model", 1


def write(module: nn.Module, path: PathLike, samples: dict[str, Any]) -> None:
    """Write a module, with any `samples` of its own code; what was at `path` survives any failure."""
    described, state = describe(module), module.state_dict()
    if attached := attached_weights(module):
        remedy = wording("build the same model and pass it as load(path, model=...)", "use Python")
        warn(
            f"{attached[0]} is no part of a {type(module).__name__}, so the file cannot describe this model. All its "
            f"weights are saved. To load them, {remedy}."
        )
        described = describe_as_own(module, "model")
    if own_parts(described).keys().isdisjoint(("model", "base", "layer")):  # then the layer is described
        state = without_fit_entries(state)
    tensors = {f"state/{key}": tensor for key, tensor in state.items()}

    def set_aside(tensor: Tensor) -> dict[str, str]:
        tensors[key := f"description/{len(tensors)}"] = tensor
        return {"tensor": key}

    description = json.dumps(described | ({"samples": samples} if samples else {}), default=set_aside)
    copies = {
        key: tensor.to("cpu", copy=True, memory_format=torch.contiguous_format) for key, tensor in tensors.items()
    }
    header = {"format": FORMAT, "version": str(VERSION), "model": description} | checksum(copies, description)
    with atomic_write(path) as scratch:
        try:
            save_file(copies, scratch, metadata=header)
        except SafetensorError as error:
            raise ModelFileError(f"Cannot write {path}: {error}. Check the space left on the disk.") from None


def read(path: PathLike) -> tuple[Any, dict[str, Tensor]]:
    """Return a file's description and state. safetensors checks each declared size against the file's own."""
    if not Path(path).is_file():
        raise ModelFileError(f"There is no model file at {path}. Check the name.")
    try:
        with safe_open(path, framework="pt") as file, torch.device("cpu"):
            header = file.metadata() or {}
            _check_header(header, path)
            tensors = {key: file.get_tensor(key).clone() for key in file.keys()}  # noqa: SIM118 (not a dictionary)
    except (SafetensorError, OSError) as error:
        raise ModelFileError(
            f"{path} is truncated, or is not a safetensors model file ({error}). Give a file written by "
            f"{wording('save()', '`spopinf fit`')}."
        ) from None
    verify_checksum(path, header, tensors, header["model"])
    description = json.loads(
        header["model"], object_hook=lambda item: tensors[item["tensor"]] if "tensor" in item else item
    )
    return description, {key.removeprefix("state/"): item for key, item in tensors.items() if key.startswith("state/")}


def _check_header(header: dict[str, str], path: PathLike) -> None:
    if header.get("format") != FORMAT:
        raise ModelFileError(
            f"{path} holds tensors, but not a torch_spopinf model. Give a file written by "
            f"{wording('save()', '`spopinf fit`')}."
        )
    if int(header["version"]) > VERSION:
        raise ModelFileError(
            f"{path} has format version {header['version']}, newer than the {VERSION} that this release reads. "
            "Upgrade torch_spopinf."
        )

"""The checksum in the header of a safetensors file, which has none of its own."""

import hashlib
import os
from collections.abc import Mapping

import torch
from torch import Tensor

from torch_spopinf.errors import ModelFileError


def checksum(tensors: Mapping[str, Tensor], description: str = "") -> dict[str, str]:
    """Return the header's entry: SHA-256 of the description, and of each CPU tensor's name, type, shape and bytes."""
    digest = hashlib.sha256(description.encode())
    for name, tensor in sorted(tensors.items()):
        digest.update(f"\n{name} {str(tensor.dtype).removeprefix('torch.')} {list(tensor.shape)}\n".encode())
        if tensor.numel():
            digest.update(tensor.detach().contiguous().view(-1).view(torch.uint8).numpy().data)
    return {"checksum": f"sha256:{digest.hexdigest()}"}


def verify_checksum(
    path: str | os.PathLike[str], header: Mapping[str, str], tensors: Mapping[str, Tensor], description: str = ""
) -> None:
    """Raise if the header has a checksum that the content does not match. Older files have none."""
    if "checksum" in header and header["checksum"] != checksum(tensors, description)["checksum"]:
        raise ModelFileError(
            f"{path} does not match its checksum, so it was damaged or edited after it was saved. "
            "Copy it again from its source, or save it again."
        )

"""Letting `LightningCLI` open the checkpoints of earlier releases.

Given ``--ckpt_path``, the CLI parses the checkpoint's hyperparameters as the module's arguments, in place of those in
the YAML file. Earlier releases stored the loggers' outline of the model there, which no constructor takes, and which
cannot name a user's own classes. The CLI has no hook or switch for that step. So it is wrapped here, and skipped for
those checkpoints alone. A checkpoint of this release stores no such outline, and does not depend on this file.
"""

from contextlib import suppress
from functools import wraps
from typing import Any

import torch
from lightning.pytorch.cli import LightningCLI

from torch_spopinf.training.checkpoints import KEY


def accept_earlier_checkpoints() -> None:
    """Wrap the step of `LightningCLI` that parses a checkpoint, if this version of Lightning has it."""
    parse = getattr(LightningCLI, "_parse_ckpt_path", None)
    if parse is None:
        return

    @wraps(parse)
    def parse_unless_outlined(cli: Any) -> None:
        if not _holds_an_outline(cli.config.get(f"{cli.config.get('subcommand')}.ckpt_path")):
            parse(cli)

    LightningCLI._parse_ckpt_path = parse_unless_outlined  # type: ignore[method-assign, assignment]


def _holds_an_outline(path: Any) -> bool:
    with suppress(Exception):  # any other file, or none, is for Lightning to deal with
        checkpoint = torch.load(path, map_location="cpu", weights_only=True, mmap=True)
        return KEY in checkpoint and "kind" in checkpoint["hyper_parameters"]["model"]
    return False

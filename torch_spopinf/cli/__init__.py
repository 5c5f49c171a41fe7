"""The ``spopinf`` command: arguments in, text out."""

from torch_spopinf.cli.program import main

__all__ = ["main"]

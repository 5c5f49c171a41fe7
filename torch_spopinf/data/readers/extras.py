"""Libraries that only some formats need."""

from importlib import import_module
from typing import Any

from torch_spopinf.errors import DataError


def import_extra(module: str, extra: str) -> Any:
    """Return a module, or raise with the command that installs it."""
    try:
        return import_module(module)
    except ImportError:
        raise DataError(f"This format needs {module}. Install it with: pip install 'torch_spopinf[{extra}]'") from None

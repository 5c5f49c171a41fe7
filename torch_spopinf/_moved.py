"""A pickle names the module of each class, so a module that a release had must stay importable after it moves."""

import sys
from importlib import import_module
from types import ModuleType
from typing import Any

_FORMER_CLASSES = {"LatticeMemory": "MemoryModel"}  # and the classes that now do their work


class _Alias(ModuleType):
    def __init__(self, name: str, home: str) -> None:
        super().__init__(name)
        self.home = home

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):  # tools that walk `sys.modules` must not set off an import
            raise AttributeError(name)
        return getattr(import_module(self.home), _FORMER_CLASSES.get(name, name))


def keep_old_paths(package: str, **homes: str) -> None:
    """Make each keyword a module of `package` that stands for the one which it names."""
    for old, new in homes.items():
        sys.modules[f"{package}.{old}"] = alias = _Alias(f"{package}.{old}", f"{package}.{new}")
        setattr(sys.modules[package], old, alias)

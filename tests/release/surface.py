"""The public surface as plain values: every callable's parameters, every class's members and every flag."""

import argparse
import inspect
from importlib import import_module

from torch_spopinf.cli.arguments import build_parser

MODULES = ("", ".analysis", ".interop", ".systems", ".training")


def parameters(function):
    """Return ``[name, kind, default]`` for each parameter; the default is None where there is none."""
    return [
        [name, item.kind.name, None if item.default is item.empty else repr(item.default)]
        for name, item in inspect.signature(function).parameters.items()
    ]


def is_ours(value):
    return getattr(value, "__module__", "").startswith("torch_spopinf")


def members(kind):
    """Yield the public members that the package defines on a class or its bases."""
    for name in {name for base in kind.__mro__ if is_ours(base) for name in vars(base) if name[0] != "_"}:
        member = getattr(kind, name)
        yield name, parameters(member) if inspect.isroutine(member) and is_ours(member) else None


def names():
    """Return the parameters of each public name, or None for one that is not called."""
    found = {}
    for suffix in MODULES:
        module = import_module(f"torch_spopinf{suffix}")
        for name in module.__all__:
            value, path = getattr(module, name), f"sp{suffix}.{name}"
            has_signature = callable(value) and not (inspect.isclass(value) and issubclass(value, Exception))
            found[path] = parameters(value) if has_signature else None
            if inspect.isclass(value):
                found |= {f"{path}.{member}": signature for member, signature in members(value)}
    return dict(sorted(found.items()))


def flags():
    """Return how each option of each command is parsed."""
    (commands,) = (action for action in build_parser()._actions if isinstance(action, argparse._SubParsersAction))
    return {
        f"{command} {flag}": {
            "nargs": action.nargs,
            "default": repr(action.default),
            "required": action.required,
            "choices": list(action.choices or ()),
        }
        for command, parser in commands.choices.items()
        for action in parser._actions
        for flag in action.option_strings or [action.dest]
    }

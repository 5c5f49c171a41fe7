"""Running one command, and turning its outcome, warnings and errors into lines."""

import json
import math
import os
import sys
import warnings
from collections.abc import Sequence
from importlib import import_module
from typing import Any

from torch_spopinf.cli.arguments import build_parser
from torch_spopinf.errors import SPOpInfError, SPOpInfWarning, speaking_in_flags


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command line `argv` (default: the process's own), and return the exit status."""
    arguments = build_parser().parse_args(argv)
    warned: list[str] = []

    def show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
        if (line := _one_line(message)) not in warned:
            warned.append(line)
            print(f"spopinf: warning: {line}", file=sys.stderr)

    try:
        with warnings.catch_warnings(), speaking_in_flags():
            warnings.simplefilter("always", SPOpInfWarning)
            warnings.showwarning = show_warning
            outcome = import_module(f"torch_spopinf.cli.{arguments.command}").run(arguments)
        if arguments.json:
            print(json.dumps(_as_json(outcome.facts | {"warnings": warned}), allow_nan=False), flush=True)
        else:
            _print("\n\n".join(outcome.paragraphs))
    except BrokenPipeError:  # the reader, such as `head`, has seen enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except (SPOpInfError, OSError, MemoryError) as error:
        print(f"spopinf: error: {_one_line(error) or 'Out of memory. Use less data.'}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print("spopinf: interrupted", file=sys.stderr)
        return 130
    return 0


def _one_line(message: object) -> str:
    return " ".join(_printable(str(message)).split())


def _printable(text: str) -> str:
    """Blank out control characters, with which a name in a file could drive the terminal."""
    return "".join(char if char.isprintable() or char == "\n" else " " for char in text)


def _print(text: str) -> None:
    encoding = sys.stdout.encoding or "utf-8"
    print(_printable(text).encode(encoding, "backslashreplace").decode(encoding), flush=True)


def _as_json(value: Any) -> Any:
    """Return plain lists, dictionaries and numbers, with null for what is not finite."""
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, dict):
        return {key: _as_json(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_as_json(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return os.fspath(value) if isinstance(value, os.PathLike) else value

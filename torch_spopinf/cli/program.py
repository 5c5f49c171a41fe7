"""Running one command, and turning its outcome, warnings and errors into lines."""

import json
import math
import os
import re
import sys
import warnings
from collections.abc import Sequence
from importlib import import_module
from typing import Any

from torch_spopinf.cli.arguments import build_parser
from torch_spopinf.errors import SPOpInfError, SPOpInfWarning

# The library's messages name Python keywords. Here they should name flags.
_AS_FLAGS = [
    (r"\b\w+=\S* \((--[^)]*)\)", r"\1"),
    (r"""\b(scheme|noise|solver|constraint)=["'](\w+)["']""", r"--\1 \2"),
    (r", which bounded=True gives\b", ""),  # to the base of a memory, which only Python can choose
    (r"\bautofit(?= chose: (linear|quadratic) \()", "--closure"),
    (r"\bwhich fit\(bounded=True\)", "which a fit with --bounded"),
    (r"\b(bounded|sparse|standardize)=True", r"--\1"),
    (r"\bwith (bounded|sparse)=False", r"without --\1"),
    (r"\bobservation_noise(=True)?", "--observation-noise"),
    (r"\bconstraint=None", "--constraint none"),
    (r"\b(sp\.)?autofit\b(\(\))?", "--auto"),
    (r"\b(sp\.)?screen_constraints\b(\(\))?", "--screen"),
    (r"""\bclosure=["'](memory|neural)["']""", r"--closure \1"),
    (r"\bLeave out substeps and method\b", "Leave out --substeps and --method"),
    (r"\bLeave out dt, substeps and method\b", "Leave out --dt, --substeps and --method"),
    (r"\bShorten the leads\b", "Shorten --leads"),
    (r"\bfewer starts or members\b", "fewer --starts or --members"),
    (r"\b([Uu])se layer\.fit\.", r"\1se fit without --auto and --closure."),
    (r"\b([Aa]dd|with|or) shrinkage\b(?! [\d…])", r"\1 --shrinkage"),
    (r"--shrinkage or ridge\b", "--shrinkage or --ridge"),
    (r"^ridge and shrinkage\b", "--ridge and --shrinkage"),
    (r"\bRaise max_iter\b", "Raise --max-iter"),
    (r"\bRaise substeps\b", "Raise --substeps"),
    (r"\braising dt and substeps\b", "raising --dt and --substeps"),
    (r'\bLeave solver at "auto"', "Leave out --solver"),
    (r"\b([Ll]eave out) (bounded|closure)\b", r"\1 --\2"),
    (r"\bAllow the diagonal linear terms in support, or leave out\b", "Leave out"),
    (r"\bcheck certificate\(\)", "check it with `spopinf show`"),
    (r"\bwritten by save\(\)", "written by `spopinf fit`"),
    (r"\b([Rr]educe (?:them|the states|fields|a field)) with POD\b", r"\1 with --rank"),
    (r"\bLower the rank\b", "Lower --rank"),
    (r"\bUse method='randomized' with a smaller rank\b", "Lower --rank"),
    (r"\bbut indices are 0-based and dim=(\S+)\.", r"but indices are 0-based and there are \1 states."),
    (r"^exclude names\b", "--exclude names"),
    (r"\b(look for outliers, or )?try StateDependentNoise\b", r"\1in Python, try StateDependentNoise"),
    (r"\btry a closure \(MLPClosure, DissipativeClosure\)", "try --closure neural"),
    (r"\bmore states, or calibrate\b", "more states, --closure memory or --auto"),
    (r"; otherwise start from --scheme midpoint or raise rounds\b", ""),
    (r"\bTake the spread of result\.sample", "In Python, take the spread of result.sample"),
    (
        r"\binput_shrinkage and input_range need a layer with inputs\. Leave them\b",
        "--input-shrinkage needs --inputs. Leave it",
    ),
    (r"\bseasonal_shrinkage needs a layer with a period\b", "--seasonal-shrinkage needs --period"),
    (r"^period is\b", "--period is"),
    (r"\buse bilinear=False\b", "leave out --bilinear"),
    (r" Pass input_range=\(low, high\)\.", ""),
    (r"^x (is|has)\b", r"The record \1"),
]


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command line `argv` (default: the process's own), and return the exit status."""
    arguments = build_parser().parse_args(argv)
    warned: list[str] = []

    def show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
        if (line := _one_line(message)) not in warned:
            warned.append(line)
            print(f"spopinf: warning: {line}", file=sys.stderr)

    try:
        with warnings.catch_warnings():
            warnings.simplefilter("always", SPOpInfWarning)
            warnings.showwarning = show_warning
            outcome = import_module(f"torch_spopinf.cli.{arguments.command}").run(arguments)
        if arguments.json:
            print(json.dumps(_as_json(outcome.facts | {"warnings": warned}), allow_nan=False), flush=True)
        else:
            _print(as_flags("\n\n".join(outcome.paragraphs)))
    except BrokenPipeError:  # the reader, such as `head`, has seen enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except (SPOpInfError, OSError, MemoryError) as error:
        print(f"spopinf: error: {_one_line(error) or 'Out of memory. Use less data.'}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print("spopinf: interrupted", file=sys.stderr)
        return 130
    return 0


def as_flags(text: str) -> str:
    """Return a message of the library in the command's terms."""
    for pattern, flag in _AS_FLAGS:
        text = re.sub(pattern, flag, text)
    return text


def _one_line(message: object) -> str:
    return as_flags(" ".join(_printable(str(message)).split()))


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

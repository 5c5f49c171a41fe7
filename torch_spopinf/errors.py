"""The package's errors, its one warning class, and how their messages name an option."""

import shlex
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from typing import Any

_PACKAGE = str(Path(__file__).parent)
_DECORATORS = ("_contextlib.py", "contextlib.py")  # such as `torch.no_grad()`, whose frames lie between ours
_IN_COMMAND = ContextVar("in_command", default=False)
_TOLD: set[str] = set()  # the topics of `warn_once`
_POSTPONED: list[list[str]] = []  # its messages, for each `quietly` that is open


class SPOpInfError(ValueError):
    """Bad input. The message names the cause and the remedy."""


class DataError(SPOpInfError):
    """An array or a data file that cannot be used as it is."""


class ConstraintError(SPOpInfError):
    """A malformed constraint, or operators or options that contradict one."""


class ModelFileError(SPOpInfError):
    """A model file that cannot be read or written."""


class SPOpInfWarning(UserWarning):
    """A result that was returned but needs care."""


def warn(message: str) -> None:
    """Issue an `SPOpInfWarning` that points at the first caller outside the package."""
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and _is_internal(frame.f_code.co_filename):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, SPOpInfWarning, stacklevel=level)


def _is_internal(filename: str) -> bool:
    return filename.startswith(_PACKAGE) or Path(filename).name in _DECORATORS


def warn_once(topic: str, message: str) -> None:
    """Warn of a fault of this machine, once a process for each topic. Within `quietly` it waits until the end."""
    if topic not in _TOLD:
        _TOLD.add(topic)
        _warn_when_heard(message)


def _warn_when_heard(message: str) -> None:
    (_POSTPONED[-1].append if _POSTPONED else warn)(message)


@contextmanager
def quietly() -> Iterator[None]:
    """Silence the warnings of trial fits and runs, whose failures are counted instead."""
    _POSTPONED.append([])
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", SPOpInfWarning)
            yield
    finally:
        for message in _POSTPONED.pop():
            _warn_when_heard(message)


def option(name: str, value: Any = ...) -> str:
    """Return a keyword, with any value, as whoever reads the message would type it: in Python, or as a flag."""
    flag = "--" + name.replace("_", "-")
    if value is ...:
        return wording(name, flag)
    in_python = f'{name}="{value}"' if isinstance(value, str) else f"{name}={value}"
    if value is False:
        return wording(in_python, f"--no-{flag.removeprefix('--')}")
    return wording(in_python, flag if value is True else f"{flag} {str(value).lower()}")


def reader_option(name: str, value: Any = ...) -> str:
    """The same for an option of `read_series`. Python shows the flag too, since a file is often tried with both."""
    flag = f"--{'no-' * (value is False)}{name.replace('_', '-')}"
    if value is not ... and not isinstance(value, bool):
        flag += f"={value}" if str(value).startswith("-") else f" {shlex.quote(str(value))}"
    return wording(f"{name}={'' if value is ... else repr(value)} ({flag})", flag)


def wording(python: str, command: str) -> str:
    """Return the words for the present front end, where the two differ by more than an `option`."""
    return command if _IN_COMMAND.get() else python


@contextmanager
def speaking_in_flags() -> Iterator[None]:
    """Have the messages that are made meanwhile name the command's flags."""
    token = _IN_COMMAND.set(True)
    try:
        yield
    finally:
        _IN_COMMAND.reset(token)

"""The package's errors and its one warning class."""

import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

_PACKAGE = str(Path(__file__).parent)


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
    while frame.f_back is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, SPOpInfWarning, stacklevel=level)


@contextmanager
def quietly() -> Iterator[None]:
    """Silence the warnings of trial fits and runs, whose failures are counted instead."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", SPOpInfWarning)
        yield

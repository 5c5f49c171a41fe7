"""Keeping kernels on disk. The cache only saves time, so none of its faults may stop a kernel or change it."""

import pickle
import zlib
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numba
from numba.core.caching import FunctionCache, NullCache
from numba.core.serialize import dumps

from torch_spopinf.errors import warn_once


def cached(function: Callable[..., Any], **options: Any) -> Any:
    """Return ``numba.njit(function, cache=True)``, but one that compiles afresh if its cache is unusable."""
    dispatcher: Any = numba.njit(**options)(function)
    try:
        dispatcher._cache = _Cache(function)
    except (RuntimeError, OSError):
        dispatcher._cache = _NoCache()
    return dispatcher


class _Cache(FunctionCache):
    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        self._cache_file: Any = _CheckedFiles(self._cache_file, self._impl.locator.get_source_stamp())

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
            return super().load_overload(sig, target_context)
        except Exception as error:  # unpickling damaged bytes can raise anything
            with suppress(OSError):
                self.flush()  # a damaged index would stop the new kernel from being saved
            warn_once(
                "cache",
                f"A CPU kernel in {self.cache_path} cannot be read ({type(error).__name__}), so it is compiled again. "
                "If that recurs, set NUMBA_CACHE_DIR to a folder of your own.",
            )
            return None

    def save_overload(self, sig: Any, data: Any) -> None:
        try:
            super().save_overload(sig, data)
        except Exception as error:  # saving reads the index too
            _warn_unsaved(f"writing to {self.cache_path} failed ({error})")


class _NoCache(NullCache):
    def save_overload(self, sig: Any, cres: Any) -> None:
        _warn_unsaved("no folder for them is writable")


class _CheckedFiles:
    """Stores each kernel with a checksum, and with what it was compiled for.

    Damaged machine code would crash the process. So would another kernel's, to which numba's index can point after a
    write that failed, or after two processes wrote at once.
    """

    def __init__(self, files: Any, source_stamp: Any) -> None:
        self.files, self.source_stamp, self.flush = files, source_stamp, files.flush

    def save(self, key: Any, kernel: Any) -> None:
        contents = dumps(((self.source_stamp, key), kernel))
        self.files.save(key, (zlib.crc32(contents), contents))

    def load(self, key: Any) -> Any:
        if (stored := self.files.load(key)) is None:
            return None
        checksum, contents = stored
        if checksum != zlib.crc32(contents):
            raise pickle.UnpicklingError("The checksum does not match.")
        purpose, kernel = pickle.loads(contents)
        return kernel if purpose == (self.source_stamp, key) else None


def _warn_unsaved(cause: str) -> None:
    warn_once(
        "cache",
        f"The CPU kernels cannot be kept on disk, since {cause}. Each process compiles them again, which takes some "
        "seconds. Set NUMBA_CACHE_DIR to a writable folder with some room.",
    )

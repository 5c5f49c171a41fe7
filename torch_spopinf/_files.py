"""Writing files so that a failure never damages what was there."""

import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from torch_spopinf.errors import SPOpInfError

PathLike = str | os.PathLike[str]


def check_writable(path: PathLike) -> None:
    """Raise now if `path` could not be written later."""
    _reserve_beside(Path(path).resolve()).unlink()


@contextmanager
def atomic_write(path: PathLike) -> Iterator[Path]:
    """Yield a scratch path with the same suffix, which replaces `path` only if the block succeeds."""
    target = Path(path).resolve()
    scratch = _reserve_beside(target)
    mode = scratch.stat().st_mode
    try:
        yield scratch
        with scratch.open("rb+") as file:
            os.fsync(file.fileno())
        scratch.chmod(mode)  # some writers replace the scratch file with a private one
        if target.exists():
            shutil.copymode(target, scratch)
        scratch.replace(target)
    finally:
        scratch.unlink(missing_ok=True)


def _reserve_beside(target: Path) -> Path:
    if target.exists() and not target.is_file():
        raise SPOpInfError(f"Cannot write {target}: it is a folder or a device. Give the name of a file.")
    if target.exists() and not os.access(target, os.W_OK):
        raise SPOpInfError(f"Cannot write {target}: the file is read-only. Choose another name.")
    scratch = target.with_name(f".{target.stem[:64]}.{secrets.token_hex(4)}{target.suffix}")
    try:
        scratch.touch(exist_ok=False)
    except OSError as error:
        raise SPOpInfError(f"Cannot write {target}: {error.strerror}. Choose an existing, writable folder.") from None
    return scratch

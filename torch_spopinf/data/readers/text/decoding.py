"""From bytes to lines."""

import bz2
import codecs
import gzip
import lzma
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

from torch_spopinf._limits import require_memory
from torch_spopinf.errors import DataError, reader_option

_MARKS = {  # UTF-32 first: its little-endian mark begins with that of UTF-16
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_UNPACKERS: dict[bytes, Callable[..., Any]] = {b"\x1f\x8b": gzip.open, b"\xfd7zXZ": lzma.open}
_UNPACKERS |= {b"BZh%d1AY" % level: bz2.open for level in range(1, 10)}
_BINARY = (
    "It is a binary file, neither text nor a known format. Use text, a workbook, Parquet, .npy, .npz, .mat, HDF5 or "
    "NetCDF, and unpack any of these but text. Raw numbers can be loaded by numpy.fromfile, and saved as .npy."
)
_PIECE = 2**24  # bytes unpacked between two looks at the memory
_BROKEN_FIELD = re.compile(r'(?:^|(?<=[,;\t|]))"(?:[^"\n]|"")*+\n(?:[^"]|""){0,2000}+"(?=[,;\t|]|$)', re.MULTILINE)
_NUMERIC_CELL = re.compile(r"[,;\t|\n] *[-+]?\d[\d.]*[,;\t|\n]")


def read_lines(path: Path, encoding: str | None) -> tuple[list[str], bool]:
    """Return the file's lines, and whether its code page had to be guessed."""
    text, guessed = _decode(_read_bytes(path), encoding)
    if len(re.findall(r"[\x00-\x08\x0e-\x19]", text[:4096])) > 4 + len(text[:4096]) // 30:
        raise DataError(_BINARY)
    text = text.replace("\ufeff", "").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")
    if '"' in text:
        text = _BROKEN_FIELD.sub(_on_one_line, text)
    return text.split("\n"), guessed


def _read_bytes(path: Path) -> bytes:
    """Return the file's content, unpacked if it is compressed."""

    def require_room(size: int) -> None:
        require_memory(6.0 * size, f"Reading {path.name}", "Save it as .npy, which is read in chunks.")

    require_room(path.stat().st_size)
    raw = path.read_bytes()
    unpack = next((unpack for mark, unpack in _UNPACKERS.items() if raw.startswith(mark)), None)
    if unpack is None:
        return raw
    pieces = []
    with unpack(path, "rb") as file:
        while piece := file.read(_PIECE):
            pieces.append(piece)
            require_room(_PIECE * (len(pieces) - 1))
    return b"".join(pieces)


def _decode(raw: bytes, encoding: str | None) -> tuple[str, bool]:
    encoding = encoding or next((name for mark, name in _MARKS.items() if raw.startswith(mark)), None)
    head = raw[:4096]
    if encoding is None and head.count(0) > len(head) / 3:  # UTF-16 without a mark has them in every other byte
        if min(head[::2].count(0), head[1::2].count(0)) > len(head) / 20:
            raise DataError(_BINARY)
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        return raw.decode(encoding or "utf-8"), False
    except (UnicodeError, LookupError) as error:
        if encoding:
            raise DataError(f"It is not {encoding} text ({error}). Name its {reader_option('encoding')}.") from None
    # Digits and separators are the same in every legacy code page, so only names can suffer.
    return raw.removeprefix(codecs.BOM_UTF8).decode("cp1252", errors="replace"), True


def _on_one_line(field: re.Match[str]) -> str:
    """Join a quoted cell that holds line breaks, unless two stray quotes enclose rows of data."""
    return field[0] if _NUMERIC_CELL.search(field[0]) else field[0].replace("\n", " ")

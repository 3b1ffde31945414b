"""A file's bytes: decompressed in memory up to a limit, and decoded to UTF-8."""

import bz2
import codecs
import dataclasses
import gzip
import inspect
import io
import lzma
import os
import re
import warnings
import zlib
from pathlib import Path
from typing import Any

from jaxmdp.errors import ModelError

FREE_EXPANSION = 2**27
MOST_EXPANSION = 2**33
EXPANSION_RATIO = 200

COMPRESSIONS: dict[str, Any] = {".gz": gzip, ".xz": lzma, ".bz2": bz2}
_MAGIC = {b"\x1f\x8b": ".gz", b"\xfd7zXZ\0": ".xz"}
_MAGIC |= {b"BZh%d" % level: ".bz2" for level in range(1, 10)}
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}


@dataclasses.dataclass(frozen=True)
class Source:
    """The decompressed contents of a file, and the settings with which to open its companions."""

    path: Path
    data: bytes
    max_bytes: int | None = None
    encoding: str | None = None

    @classmethod
    def open(
        cls, path: str | os.PathLike[str], max_bytes: int | None = None, encoding: str | None = None
    ) -> "Source":
        """Read a file. Compression is recognised by its first bytes, not by its name."""
        path = Path(path)
        return cls(path, _expand(path, path.read_bytes(), max_bytes), max_bytes, encoding)

    def companion(self, path: str | os.PathLike[str]) -> "Source":
        """Another file, opened with the same settings."""
        return self.open(path, self.max_bytes, self.encoding)

    def error(self, message: str) -> ModelError:
        """An error about the file as a whole."""
        return ModelError(f"{self.path}: {message}")

    def unreadable(self, what: str, cause: Exception) -> ModelError:
        """An error for what another library's parser raised."""
        return self.error(f"{what} ({' '.join(str(cause).split())[:200] or type(cause).__name__})")

    def check_expansion(self, size: int) -> None:
        """Refuse a file whose own format would expand it to this many bytes."""
        if size > (limit := _expansion_limit(self.path.stat().st_size, self.max_bytes)):
            raise self.error(
                f"it expands past the limit of {limit:,} bytes; if you trust it, raise max_bytes"
            )

    def place(self, line: int) -> str:
        """Name a line, counted from 0, for a message."""
        return f"{self.path}, line {line + 1}"

    def text(self) -> bytes:
        """The contents as UTF-8, with no byte-order mark and with every line ending in LF."""
        data = self.data
        encoding = self.encoding or _marked_encoding(data)
        if encoding or not data.isascii():
            data = self._decoded(encoding).lstrip("\ufeff").encode()
        if b"\r" in data:
            data = data.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
        data = data.rstrip(b"\x1a\0")
        if (position := data.find(b"\0")) >= 0:
            place = self.place(data.count(b"\n", 0, position))
            raise ModelError(f"{place}: a zero byte; the file is damaged, or in no known format")
        return data

    def _decoded(self, encoding: str | None) -> str:
        try:
            return self.data.decode(encoding or "utf-8")
        except LookupError:
            raise self.error(f"the encoding {encoding!r} is unknown") from None
        except UnicodeError as error:
            if encoding:
                raise self.error(f"not valid {encoding} ({error}); check the encoding") from None
        if re.search(rb"[\x80-\xff]{4}", self.data):
            warn(
                f"{self.path} is not Unicode, and its names look wrong in the Western European "
                "code page; pass encoding= to name its own"
            )
        # Distinct names stay distinct in any one-byte code page, so the numbers cannot suffer.
        try:
            return self.data.decode("cp1252")
        except UnicodeError:
            return self.data.decode("latin-1")


def warn(message: str) -> None:
    """A warning that points at the caller of the library."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith("jaxmdp."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)


def plain_name(path: Path) -> Path:
    """A path without the suffix of its compression."""
    return path.with_suffix("") if path.suffix.lower() in COMPRESSIONS else path


def _marked_encoding(data: bytes) -> str | None:
    """The encoding that a byte-order mark, or the zero bytes of UTF-16, give away."""
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return encoding
    even, odd = data[0:200:2].count(0), data[1:200:2].count(0)
    if max(even, odd) > min(len(data), 200) / 4 and min(even, odd) <= 2:
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def _expansion_limit(size: int, max_bytes: int | None) -> int:
    """How many bytes a compressed file of this size may hold, unless the caller says otherwise."""
    usual = min(max(FREE_EXPANSION, EXPANSION_RATIO * size), MOST_EXPANSION)
    return usual if max_bytes is None else max_bytes


def _expand(path: Path, data: bytes, max_bytes: int | None) -> bytes:
    kind = next((kind for magic, kind in _MAGIC.items() if data.startswith(magic)), None)
    if kind is None:
        return data
    limit = _expansion_limit(len(data), max_bytes)
    expanded = io.BytesIO()
    try:
        with COMPRESSIONS[kind].open(io.BytesIO(data)) as stream:
            while expanded.tell() <= limit and (block := stream.read(2**22)):
                expanded.write(block)
    except (OSError, EOFError, zlib.error, lzma.LZMAError) as error:
        raise ModelError(f"{path}: damaged or truncated {kind[1:]} data ({error})") from None
    if expanded.tell() > limit:
        raise ModelError(
            f"{path}: it expands past the limit of {limit:,} bytes; if you trust it, raise "
            "max_bytes or decompress it first"
        )
    return expanded.getvalue()

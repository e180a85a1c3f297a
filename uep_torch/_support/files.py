"""Reading text that people saved, and writing files that a crash cannot leave half done."""

from __future__ import annotations

import codecs
import contextlib
import os
import uuid
from collections.abc import Iterator
from pathlib import Path

_MARKS = (  # UTF-32 comes first, because its little-endian mark starts with that of UTF-16
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)


def read_text(path: Path, *, most_megabytes: int) -> str:
    """A text file in UTF-8, -16 or -32 or Windows-1252, with any line ends turned into newlines."""
    try:
        with path.open("rb") as file:  # a pipe or a device has no size, so the read is bounded too
            too_large = os.fstat(file.fileno()).st_size > most_megabytes * 10**6
            raw = b"" if too_large else file.read(most_megabytes * 10**6 + 1)
    except OSError as error:
        raise ValueError(f"cannot read {path}: {error.strerror}; check the path") from None
    if too_large or len(raw) > most_megabytes * 10**6:
        raise ValueError(
            f"{path} is past the limit of {most_megabytes} MB; check the path, or shorten the file"
        )
    encodings = [encoding for mark, encoding in _MARKS if raw.startswith(mark)][:1]
    if not encodings and 0 in raw:
        encodings = ["utf-16-le" if raw[1::2].count(0) > raw[::2].count(0) else "utf-16-be"]
    for encoding in encodings or ["utf-8", "cp1252"]:
        with contextlib.suppress(UnicodeDecodeError):
            if "\0" not in (text := raw.decode(encoding)):
                return text.lstrip("\ufeff").replace("\r\n", "\n").replace("\r", "\n")
    raise ValueError(f"{path} is not a text file; save it as plain text in UTF-8")


@contextlib.contextmanager
def atomic(path: Path) -> Iterator[Path]:
    """Yield a scratch path that replaces `path` when the block ends well, and is removed if it does not."""
    scratch = path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}.part")
    try:
        yield scratch
        with scratch.open("r+b") as file:
            os.fsync(file.fileno())
        scratch.replace(path)
    finally:
        scratch.unlink(missing_ok=True)


def write_text(path: Path, text: str) -> None:
    with atomic(path) as scratch:
        scratch.write_text(text, encoding="utf-8", newline="")

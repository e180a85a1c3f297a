"""Reading text that people saved, and writing files that a crash cannot leave half done."""

from __future__ import annotations

import contextlib
import io
import json
import os
import uuid
from collections.abc import Iterator
from pathlib import Path

#: What `read_text` puts in place of a byte that is not Unicode, and the advice for it.
REPLACED, SAVE_AS_UTF8 = "\ufffd", "some of it is not UTF-8; save the file as UTF-8"


def read_text(path: Path, *, most_megabytes: int) -> str:
    """A text file in UTF-8, -16 or -32, with any line ends turned into newlines."""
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
    return io.TextIOWrapper(io.BytesIO(raw), json.detect_encoding(raw), "replace").read()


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

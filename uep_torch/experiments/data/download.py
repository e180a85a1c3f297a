"""A download that times out, and never leaves part of a file under its real name."""

from __future__ import annotations

import hashlib
import http.client
import urllib.request
from collections.abc import Sequence
from pathlib import Path

from tqdm import tqdm

from ..._support.files import atomic

#: Seconds of silence after which a download is abandoned.
TIMEOUT = 15.0


class DownloadError(Exception):
    pass


def download(urls: Sequence[str], md5: str, path: Path) -> None:
    """Save the first of `urls` that arrives whole, with this checksum."""
    failures = []
    for url in urls:
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            with atomic(path) as scratch:
                if _fetch(url, scratch, path.name) != md5:
                    raise OSError("it arrived incomplete or altered")
            return
        except (OSError, http.client.HTTPException) as error:
            failures.append(f"{url}: {getattr(error, 'reason', None) or error}")
    raise DownloadError("; ".join(failures))


def _fetch(url: str, path: Path, name: str) -> str:
    digest = hashlib.md5(usedforsecurity=False)
    with (
        urllib.request.urlopen(url, timeout=TIMEOUT) as response,
        path.open("wb") as file,
        tqdm(desc=name, total=response.length, unit="B", unit_scale=True, leave=False) as bar,
    ):
        while chunk := response.read1(1 << 16):
            file.write(chunk)
            digest.update(chunk)
            bar.update(len(chunk))
    return digest.hexdigest()

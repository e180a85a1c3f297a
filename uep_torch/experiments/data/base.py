"""What a dataset is, and where it is kept."""

from __future__ import annotations

import dataclasses
import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from torch import Tensor

from ...kernels.moving import move

CLASSES = 10
#: The name of the sample of MNIST in the package.
SAMPLE = "mnist-sample"
#: In place of the checksum of data that has none.
UNCHECKED = "unchecked"
#: Seconds of silence after which a download is abandoned.
TIMEOUT = 15.0


@dataclasses.dataclass(frozen=True)
class Images:
    """(count, channels, height, width) bytes and their labels. Many indices at once give a batch."""

    images: Tensor
    labels: Tensor

    def __len__(self) -> int:
        return len(self.labels)

    def __getitem__(self, indices: Tensor | range) -> tuple[Tensor, Tensor]:
        index = (
            slice(indices.start, indices.stop) if isinstance(indices, range) else move(indices, self.labels)
        )
        return self.images[index].float().div_(255), self.labels[index]


class Dataset(NamedTuple):
    """A training set and a test set, each with a length and an index.

    Attributes:
        name: What `summary.json` calls it.
        epoch_images: Images in an epoch. A sample is cycled to make up as many as the whole set has.
        notice: What the user must be told about this data, if anything.
        anew: Makes both sets of a user's task. `train` and `test` then only stand in for their lengths.
        checksum: That of a user's data. The name already identifies the paper's.
    """

    name: str
    train: Any
    test: Any
    epoch_images: int
    notice: str | None = None
    anew: Callable[[], tuple[Any, Any]] | None = None
    checksum: str | None = None


def cache_dir() -> Path:
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "uep-torch"


def download(urls: Sequence[str], md5: str, path: Path) -> str | None:
    """Save the first of `urls` that arrives with this checksum. If none does, returns why."""
    import pooch  # slow to import

    failures, fetch = [], pooch.HTTPDownloader(timeout=TIMEOUT, progressbar=True)
    for url in urls:
        try:
            pooch.retrieve(url, f"md5:{md5}", path.name, path.parent, downloader=fetch)
            path.chmod(path.parent.stat().st_mode & 0o666)  # pooch leaves it private, and folders are shared
            return None
        except (OSError, ValueError) as error:
            failures.append(f"{url}: {_root_cause(error)}")
    return "; ".join(failures)


def _root_cause(error: BaseException) -> BaseException:
    return _root_cause(error.__context__) if error.__context__ else error

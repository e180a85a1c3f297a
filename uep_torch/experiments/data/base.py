"""What a dataset is, and where it is kept."""

from __future__ import annotations

import os
from pathlib import Path
from typing import Any, NamedTuple

from torch import Tensor

CLASSES = 10


class Split(NamedTuple):
    """(count, channels, height, width) bytes and their (count,) labels."""

    images: Tensor
    labels: Tensor

    @property
    def size(self) -> int:
        return len(self.labels)

    def loaded(self) -> Split:
        return self

    def part(self, index: slice | Tensor) -> Split:
        return Split(self.images[index], self.labels[index])

    def to(self, device: str) -> Split:
        return Split(self.images.to(device), self.labels.to(device))


class Dataset(NamedTuple):
    """A training split and a test split, each a `Split` or a user's `OwnSplit`.

    Attributes:
        name: What `summary.json` calls it.
        epoch_images: Images in an epoch. A sample is cycled to make up as many as the whole set has.
        notice: What the user must be told about this data, if anything.
    """

    name: str
    train: Any
    test: Any
    epoch_images: int
    notice: str | None = None


def cache_dir() -> Path:
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "uep-torch"

"""MNIST from disk, from the network or from the sample in the package."""

from __future__ import annotations

import gzip
import hashlib
import tempfile
import zlib
from collections.abc import Callable
from pathlib import Path

import numpy as np
import torch
from torch import Tensor
from torchvision.datasets.mnist import MNIST, read_image_file, read_label_file

from ..errors import UserError
from .base import CLASSES, Dataset, Split, cache_dir
from .download import DownloadError, download

SAMPLE = Path(__file__).with_name("mnist_sample.npz")
TRAIN_IMAGES = 60_000
#: Each file's item count and its MD5 once unpacked. torchvision has the sums of the packed files only.
_OFFICIAL = {
    "train-images-idx3-ubyte": (TRAIN_IMAGES, "6bbc9ace898e44ae57da46a324031adb"),
    "train-labels-idx1-ubyte": (TRAIN_IMAGES, "a25bea736e30d166cdddb491f175f624"),
    "t10k-images-idx3-ubyte": (10_000, "2646ac647ad5339dbf082846283269ea"),
    "t10k-labels-idx1-ubyte": (10_000, "27ae3e4e09519cfbb04c329615203637"),
}


def load(folder: Path | None, offline: bool) -> Dataset:
    if offline and folder is None:
        return sample("--offline is set")
    root = folder or cache_dir()
    paths = {name: _find(root, name) for name in _OFFICIAL}
    if missing := [name for name, path in paths.items() if path is None]:
        reason = "--offline is set" if offline else _download(root, missing)
        if reason and folder and len(missing) < len(paths):
            raise UserError(f"{root} lacks {', '.join(missing)}, and {reason}; add what is missing")
        if reason:
            return sample(f"MNIST is not in {root}, and {reason}")
    found = {name: path for name in _OFFICIAL if (path := _find(root, name))}
    tensors = [_read(path, name) for name, path in found.items()]
    files = list(found.values())
    for i in (0, 2):
        if len(tensors[i]) != len(tensors[i + 1]):
            raise UserError(
                f"{files[i]} and {files[i + 1]} differ in length; replace them with a matching pair"
            )
    train, test = Split(tensors[0].unsqueeze(1), tensors[1]), Split(tensors[2].unsqueeze(1), tensors[3])
    if [len(tensor) for tensor in tensors] == [count for count, _ in _OFFICIAL.values()]:
        return Dataset("mnist", train, test, TRAIN_IMAGES)
    notice = f"The files in {root} are in MNIST's format, but of another size: this is not the real MNIST."
    return Dataset("mnist-custom", train, test, len(train.labels), notice)


def sample(reason: str) -> Dataset:
    with np.load(SAMPLE, allow_pickle=False) as arrays:
        train, test = (
            Split(
                torch.from_numpy(arrays[f"{name}_images"]), torch.from_numpy(arrays[f"{name}_labels"]).long()
            )
            for name in ("train", "test")
        )
    notice = (
        f"Using the built-in MNIST sample ({len(train.labels):,} training and "
        f"{len(test.labels):,} test images): {reason}. Its figures are not those of the whole set."
    )
    return Dataset("mnist-sample", train, test, TRAIN_IMAGES, notice, whole=False)


def _find(root: Path, name: str) -> Path | None:
    spellings = [stem + suffix for stem in (name, name.replace("-idx", ".idx")) for suffix in ("", ".gz")]
    places = (root / "MNIST" / "raw", root / "raw", root / "MNIST", root)
    return next((place / each for place in places for each in spellings if (place / each).is_file()), None)


def _download(root: Path, names: list[str]) -> str | None:
    """None on success, or else why not."""
    sums = dict(MNIST.resources)
    try:
        for file in (f"{name}.gz" for name in names):
            download([mirror + file for mirror in MNIST.mirrors], sums[file], root / "MNIST" / "raw" / file)
    except DownloadError as error:
        return f"the download failed ({error})"
    return None


def _read(path: Path, name: str) -> Tensor:
    reader: Callable[[str], Tensor] = read_image_file if "images" in name else read_label_file
    try:
        raw = path.read_bytes()
        if raw[:2] == b"\x1f\x8b":  # by content, because browsers unpack a file and keep its name
            raw = gzip.decompress(raw)
        with tempfile.TemporaryDirectory() as scratch:  # torchvision's readers take only a plain file
            (Path(scratch) / name).write_bytes(raw)
            tensor = reader(str(Path(scratch) / name))
        count, md5 = _OFFICIAL[name]
        if len(tensor) == count and hashlib.md5(raw, usedforsecurity=False).hexdigest() != md5:
            raise ValueError("its checksum is not MNIST's")
        if not (tensor.shape[1:] == (28, 28) if "images" in name else tensor.max() < CLASSES):
            raise ValueError("it does not hold 28×28 digits")
    except PermissionError:
        raise
    except (
        OSError,
        EOFError,
        zlib.error,
        ValueError,
        TypeError,
        KeyError,
        RuntimeError,
        AssertionError,
    ) as error:
        raise UserError(
            f"{path} is truncated or corrupt ({error}); replace it, or delete it to download it"
        ) from None
    return tensor

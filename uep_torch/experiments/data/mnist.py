"""MNIST, or any data set in its format: from disk, from the network or from the sample in the package."""

from __future__ import annotations

import gzip
import hashlib
import math
import struct
import zlib
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from ..errors import UserError
from .base import CLASSES, Dataset, Images, cache_dir, download

SAMPLE = Path(__file__).with_name("mnist_sample.npz")
TRAIN_IMAGES = 60_000
#: Each file's MD5 once unpacked. torchvision has the sums of the packed files only.
_OFFICIAL = {
    "train-images-idx3-ubyte": "6bbc9ace898e44ae57da46a324031adb",
    "train-labels-idx1-ubyte": "a25bea736e30d166cdddb491f175f624",
    "t10k-images-idx3-ubyte": "2646ac647ad5339dbf082846283269ea",
    "t10k-labels-idx1-ubyte": "27ae3e4e09519cfbb04c329615203637",
}


def load(folder: Path | None, offline: bool) -> Dataset:
    if offline and folder is None:
        return sample("--offline is set")
    root = folder or cache_dir()
    if missing := [name for name in _OFFICIAL if not _find(root, name)]:
        # Files of a user's own may be of another data set, which a download must not complete.
        if folder and len(missing) < len(_OFFICIAL) and (offline or not _are_official(root)):
            raise UserError(f"{root} lacks {', '.join(missing)}; add what is missing")
        reason = "--offline is set" if offline else _download(root, missing)
        if reason and folder:
            state = f"lacks {', '.join(missing)}" if root.is_dir() else "does not exist"
            raise UserError(
                f"the --data-dir {root} {state}, and {reason}. Check the path and add what is missing, or "
                "drop --data-dir to use the built-in sample"
            )
        if reason:
            return sample(f"MNIST is not in {root}, and {reason}")
    files = [path for name in _OFFICIAL if (path := _find(root, name))]
    tensors, sums = zip(*map(_read, files, _OFFICIAL), strict=True)
    for i in (0, 2):
        if len(tensors[i]) != len(tensors[i + 1]):
            raise UserError(
                f"{files[i]} and {files[i + 1]} differ in length; replace them with a matching pair"
            )
    train, test = Images(tensors[0].unsqueeze(1), tensors[1]), Images(tensors[2].unsqueeze(1), tensors[3])
    others = [path.name for path, own, md5 in zip(files, sums, _OFFICIAL.values(), strict=True) if own != md5]
    if not others:
        return Dataset("mnist", train, test, TRAIN_IMAGES)
    name = f"idx-{zlib.crc32(''.join(sums).encode()):08x}"
    differ = "its files differ" if len(others) == len(files) else f"{', '.join(others)} differs"
    notice = (
        f"The data in {root} is in MNIST's format, but is not the real MNIST: {differ}. Runs call it {name}."
    )
    return Dataset(name, train, test, len(train.labels), notice)


def _are_official(root: Path) -> bool:
    return all(_read(path, name)[1] == md5 for name, md5 in _OFFICIAL.items() if (path := _find(root, name)))


def sample(reason: str) -> Dataset:
    with np.load(SAMPLE, allow_pickle=False) as arrays:
        train, test = (
            Images(
                torch.from_numpy(arrays[f"{name}_images"]), torch.from_numpy(arrays[f"{name}_labels"]).long()
            )
            for name in ("train", "test")
        )
    notice = (
        f"Using the built-in MNIST sample ({len(train.labels):,} training and "
        f"{len(test.labels):,} test images): {reason}. Its figures are not those of the whole set."
    )
    return Dataset("mnist-sample", train, test, TRAIN_IMAGES, notice)


def _find(root: Path, name: str) -> Path | None:
    spellings = [stem + suffix for stem in (name, name.replace("-idx", ".idx")) for suffix in ("", ".gz")]
    places = (root / "MNIST" / "raw", root / "raw", root / "MNIST", root)
    # Windows and Kaggle unpack each file into a folder of its own name.
    folders = [place / inner for place in places for inner in ("", *spellings)]
    return next(
        (folder / each for folder in folders for each in spellings if (folder / each).is_file()), None
    )


def _download(root: Path, names: list[str]) -> str | None:
    """None on success, or else why not."""
    from torchvision.datasets import MNIST  # it takes seconds to load, and only a download needs it

    sums = dict(MNIST.resources)
    for file in (f"{name}.gz" for name in names):
        if why := download(
            [mirror + file for mirror in MNIST.mirrors], sums[file], root / "MNIST" / "raw" / file
        ):
            return f"the download failed ({why})"
    return None


def _read(path: Path, name: str) -> tuple[Tensor, str]:
    """An idx file's images or labels, and its MD5 once unpacked."""
    dimensions, raw = 3 if "images" in name else 1, path.read_bytes()
    try:
        if raw[:2] == b"\x1f\x8b":  # by content, because browsers unpack a file and keep its name
            raw = gzip.decompress(raw)
        magic, *shape = struct.unpack_from(f">{1 + dimensions}I", raw)
        if magic != 0x800 + dimensions or len(raw) != 4 * (1 + dimensions) + math.prod(shape) or not shape[0]:
            raise ValueError("its header is not that of its contents")
    except (OSError, EOFError, zlib.error, struct.error, ValueError) as error:
        raise UserError(
            f"{path} is truncated or corrupt ({error}); replace it, or delete it to download it"
        ) from None
    values = torch.tensor(np.frombuffer(raw, np.uint8, offset=4 * (1 + dimensions))).view(shape)
    if not (shape[1:] == [28, 28] if dimensions == 3 else values.max() < CLASSES):
        raise UserError(f"{path} does not fit the network; it takes 28×28 images, with labels from 0 to 9")
    return values if dimensions == 3 else values.long(), hashlib.md5(raw, usedforsecurity=False).hexdigest()

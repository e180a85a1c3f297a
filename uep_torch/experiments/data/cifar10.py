"""CIFAR-10 in its Python or its binary version, unpacked or not, or from a folder of images by class."""

from __future__ import annotations

import codecs
import hashlib
import io
import pickle
import tarfile
import zlib
from pathlib import Path
from typing import Any

import numpy as np
import torch
from PIL import Image
from torchvision.datasets import CIFAR10
from torchvision.datasets.folder import IMG_EXTENSIONS
from tqdm import tqdm

from ..errors import UserError
from .base import CLASSES, Dataset, Images, cache_dir, download

_SUMS = dict(CIFAR10.train_list + CIFAR10.test_list)
_BINARY_FOLDER, _BINARY_ARCHIVE = "cifar-10-batches-bin", "cifar-10-binary.tar.gz"
_BATCH_IMAGES = 10_000
_REPLACE = "replace it, or delete the data to download it again"


def load(folder: Path | None, offline: bool) -> Dataset:
    root = folder or cache_dir()
    for place, suffix in (
        (root / CIFAR10.base_folder, ""),
        (root, ""),
        (root / _BINARY_FOLDER, ".bin"),
        (root, ".bin"),
    ):
        paths = [place / f"{name}{suffix}" for name in _SUMS]
        if any(path.is_file() for path in paths):
            if missing := [path.name for path in paths if not path.is_file()]:
                raise UserError(f"{place} lacks {', '.join(missing)}; unpack CIFAR-10's archive again")
            return _from_batches({str(path): path.read_bytes() for path in paths})
    if (root / "train").is_dir():
        return _from_images(root)
    archive = root / CIFAR10.filename
    if (root / _BINARY_ARCHIVE).is_file() and not archive.is_file():
        archive = root / _BINARY_ARCHIVE
    if not archive.is_file() and (
        why := "--offline is set" if offline else download([CIFAR10.url], CIFAR10.tgz_md5, archive)
    ):
        raise UserError(
            f"CIFAR-10 is not in {root}, and was not downloaded ({why}). Save {CIFAR10.url} in that "
            "folder, or give --data-dir a folder with train/<class>/ and test/<class>/ images."
        )
    return _from_batches(_members(archive))


def _members(archive: Path) -> dict[str, bytes]:
    """The batches, read in memory: nothing is unpacked, so no name in the archive is ever trusted."""
    try:
        with tarfile.open(archive) as tar:
            files = ((Path(member.name).name, tar.extractfile(member)) for member in tar if member.isfile())
            found = {name: file.read() for name, file in files if file and name.removesuffix(".bin") in _SUMS}
        suffix = ".bin" if "test_batch.bin" in found else ""
        return {f"{archive}/{name}{suffix}": found[name + suffix] for name in _SUMS}
    except (tarfile.TarError, OSError, EOFError, zlib.error, KeyError) as error:
        raise UserError(f"{archive} is truncated or corrupt ({error}); {_REPLACE}") from None


class _ArraysOnly(pickle.Unpickler):
    """Builds plain containers and NumPy arrays. Any other global could run code, and is refused."""

    def find_class(self, module: str, name: str) -> Any:
        allowed = {
            ("numpy", "ndarray"): np.ndarray,
            ("numpy", "dtype"): _byte_dtype,
            ("numpy.core.multiarray", "_reconstruct"): lambda *_: np.empty(0, np.uint8),
            ("numpy.core.numeric", "_frombuffer"): lambda raw, dtype, shape, order: np.frombuffer(
                raw, dtype
            ).reshape(shape, order=order),
            ("_codecs", "encode"): lambda text, _: codecs.encode(text, "latin1"),
        }
        found = allowed.get((module.replace("numpy._core", "numpy.core"), name))
        if found is None:
            raise pickle.UnpicklingError(f"it refers to {module}.{name}, which could run code")
        return _no_call if found is np.ndarray else found


def _no_call(*_: object) -> None:
    """Stands in for `ndarray`, which real batches only name; calling it could forge object pointers."""
    raise pickle.UnpicklingError("it calls numpy.ndarray")


def _byte_dtype(code: str, *_: object) -> np.dtype:
    if (dtype := np.dtype(code, copy=True)).kind not in "iu":
        raise pickle.UnpicklingError(f"it holds an array of {dtype}")
    return dtype


def _binary_batch(path: str, raw: bytes) -> Images:
    """Each record is a label's byte, and then an image's."""
    size = 1 + 3 * 32 * 32
    if not raw or len(raw) % size or max(raw[::size]) >= CLASSES:
        raise UserError(f"{path} is truncated or corrupt (it is not a list of labelled images); {_REPLACE}")
    records = torch.tensor(np.frombuffer(raw, np.uint8)).view(-1, size)
    return Images(records[:, 1:].reshape(-1, 3, 32, 32), records[:, 0].long())


def _batch(path: str, raw: bytes) -> Images:
    if path.endswith(".bin"):
        return _binary_batch(path, raw)
    try:
        loaded = _ArraysOnly(io.BytesIO(raw), encoding="latin1").load()
        entry = {key.decode() if isinstance(key, bytes) else key: value for key, value in loaded.items()}
        labels = torch.tensor(entry["labels"], dtype=torch.int64)
        images = torch.tensor(entry["data"]).view(len(labels), 3, 32, 32)
        if images.dtype != torch.uint8 or labels.min() < 0 or labels.max() >= CLASSES:
            raise ValueError("it does not hold bytes with labels from 0 to 9")
        checksum = hashlib.md5(raw, usedforsecurity=False).hexdigest()
        if len(labels) == _BATCH_IMAGES and checksum != _SUMS[Path(path).name]:
            raise ValueError("its checksum is not CIFAR-10's")
    except Exception as error:  # a damaged pickle can raise nearly anything
        raise UserError(f"{path} is truncated, corrupt or unsafe ({error}); {_REPLACE}") from None
    return Images(images, labels)


def _from_batches(files: dict[str, bytes]) -> Dataset:
    *parts, test = batches = [_batch(path, raw) for path, raw in files.items()]
    train = Images(torch.cat([part.images for part in parts]), torch.cat([part.labels for part in parts]))
    if all(len(batch.labels) == _BATCH_IMAGES for batch in batches):
        binary = next(iter(files)).endswith(".bin")  # which has no published checksums
        return Dataset("cifar10-binary" if binary else "cifar10", train, test, len(train.labels))
    notice = "These files are in CIFAR-10's format, but of another size: this is not the real CIFAR-10."
    return Dataset("cifar10-custom", train, test, len(train.labels), notice)


def _from_images(root: Path) -> Dataset:
    if not (root / "test").is_dir():
        raise UserError(f"{root} has train/ but no test/; add test/<class>/ folders of images")
    classes, others = (
        sorted(path.name for path in (root / split).iterdir() if path.is_dir() and path.name[0] not in "._")
        for split in ("train", "test")
    )
    if len(classes) != CLASSES or classes != others:
        raise UserError(
            f"train/ and test/ in {root} must hold the same {CLASSES} class folders: {classes}, {others}"
        )
    train, test = _read_images(root / "train", classes), _read_images(root / "test", classes)
    # Shuffled once; otherwise --no-shuffle and --validation would see one class at a time.
    order = torch.randperm(len(train), generator=torch.Generator().manual_seed(0))
    train = Images(train.images[order], train.labels[order])
    notice = (
        f"Using {len(train.labels):,} training images from {root}; JPEG copies differ from the originals."
    )
    return Dataset("cifar10-images", train, test, len(train.labels), notice)


def _read_images(folder: Path, classes: list[str]) -> Images:
    files = []
    for label, name in enumerate(classes):
        paths = [
            p for p in (folder / name).iterdir() if p.suffix.lower() in IMG_EXTENSIONS and p.name[0] != "."
        ]
        if not paths:
            raise UserError(f"{folder / name} holds no images; add some")
        files += [(path, label) for path in sorted(paths)]
    images = np.empty((len(files), 32, 32, 3), np.uint8)
    for i, (path, _) in enumerate(tqdm(files, desc=f"reading {folder.name}", leave=False, disable=None)):
        try:
            with Image.open(path) as image:
                if image.size != (32, 32):
                    raise UserError(f"{path} is {image.width}×{image.height}; resize it to 32×32")
                images[i] = np.asarray(image.convert("RGB"))
        except (OSError, SyntaxError, Image.DecompressionBombError) as error:
            raise UserError(f"{path} is truncated or corrupt ({error}); replace or remove it") from None
    return Images(
        torch.from_numpy(images).permute(0, 3, 1, 2).contiguous(), torch.tensor([label for _, label in files])
    )

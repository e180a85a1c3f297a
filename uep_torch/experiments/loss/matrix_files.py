"""Reading a user's two matrices from `.npy`, `.npz` or `.pt` files, without running code from them."""

from __future__ import annotations

import math
import warnings
import zipfile
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._support.checks import is_out_of_memory
from ..errors import UserError

SUFFIXES = (".npy", ".npz", ".pt", ".pth")
#: The limit on a file's size, both as it is and unpacked.
MOST_MEGABYTES = 300
#: The limit on the entries of each matrix, and of their product.
MOST_ENTRIES = 4096**2


def read(paths: Sequence[Path]) -> tuple[Tensor, Tensor]:
    """A and B, from one file that holds both or from two files. They get one dtype, float32 or wider."""
    found = [(path, name, value) for path in paths for name, value in _contents(path).items()]
    by_name = {each[1].lower(): each for each in found}
    if len(paths) == 1 and {"a", "b"} <= by_name.keys():
        found = [by_name["a"], by_name["b"]]
    if len(found) != 2 or (len(paths) > 1 and [path for path, _, _ in found] != list(paths)):
        raise UserError(
            f"two matrices are needed, but found {len(found)} in {' and '.join(map(str, paths))}; give two "
            "files with one matrix each, or one file with matrices named a and b"
        )
    a, b = (_matrix(value, f"{name} in {path}" if name else str(path)) for path, name, value in found)
    if a.shape[1] != b.shape[0]:
        raise UserError(
            f"cannot multiply a {_size(a.shape)} matrix by a {_size(b.shape)} one; A needs as many columns "
            "as B has rows, so swap or transpose them"
        )
    _check_entries((a.shape[0], b.shape[1]), "their product")
    dtype = torch.promote_types(a.dtype, b.dtype)
    a, b = a.to(dtype), b.to(dtype)
    if not (product := a @ b).isfinite().all():
        raise UserError(f"the product of these matrices overflows {dtype}; scale them down")
    if not product.any():
        raise UserError("the product of these matrices is zero, so it has no relative error; give others")
    return a, b


def _contents(path: Path) -> dict[str, Any]:
    """What a file holds, by name. An array that is alone in its file has the empty name."""
    if path.suffix.lower() not in SUFFIXES:
        raise UserError(f"{path} is not a .npy, .npz or .pt file; save it with numpy.save or torch.save")
    if not path.is_file():
        raise UserError(f"there is no file {path}; check the path")
    with path.open("rb"):  # so that a lack of permission is reported as such
        pass
    try:
        if _bytes_in(path) > MOST_MEGABYTES * 10**6:
            raise UserError(f"{path} is past the limit of {MOST_MEGABYTES} MB; use smaller matrices")
        loaded = _load(path)
    except UserError:
        raise
    except Exception as error:  # a damaged or foreign file can raise nearly anything
        # NumPy's error has the shape that the file claims. One far past the limit is damage, and no matrix.
        if is_out_of_memory(error) and math.prod(getattr(error, "shape", ())) <= MOST_MEGABYTES * 10**6:
            raise UserError(
                f"memory ran out while reading {path}; free some, or use smaller matrices"
            ) from None
        raise UserError(
            f"{path} is damaged, or holds Python objects, which are not loaded because they could run code; "
            "save plain arrays with numpy.save, or plain tensors with torch.save"
        ) from None
    if isinstance(loaded, list | tuple):
        return {f"item {number}": value for number, value in enumerate(loaded)}
    return {str(key): value for key, value in loaded.items()} if isinstance(loaded, Mapping) else {"": loaded}


def _bytes_in(path: Path) -> int:
    if not zipfile.is_zipfile(path):
        return path.stat().st_size
    with zipfile.ZipFile(path) as archive:
        return max(path.stat().st_size, sum(member.file_size for member in archive.infolist()))


def _load(path: Path) -> Any:
    if path.suffix.lower() in (".pt", ".pth"):
        with warnings.catch_warnings(action="ignore"):  # torch warns about a foreign pickle, then refuses it
            return torch.load(path, map_location="cpu", weights_only=True)
    with path.open("rb") as file:
        loaded = np.load(file, allow_pickle=False)
        return loaded if isinstance(loaded, np.ndarray) else dict(loaded)


def _matrix(value: Any, where: str) -> Tensor:
    if isinstance(value, np.ndarray) and value.dtype.kind in "biufc" and value.dtype.char not in "gG":
        value = torch.from_numpy(value.astype(value.dtype.newbyteorder("=")))
    if not isinstance(value, Tensor) or value.is_meta or value.is_quantized or value.is_nested:
        kind = getattr(value, "dtype", type(value).__name__)
        raise UserError(f"{where} is not a plain array of numbers ({kind}); save it as float32 or float64")
    if value.dim() != 2 or not value.numel():
        raise UserError(f"{where} has the shape {tuple(value.shape)}; give a matrix with rows and columns")
    _check_entries(value.shape, where)
    value = value.detach().to_dense()
    if value.dtype not in (torch.float64, torch.complex64, torch.complex128):
        value = value.to(torch.complex64 if value.is_complex() else torch.float32)
    if not value.isfinite().all():
        raise UserError(f"{where} holds NaN or infinite entries; remove or replace them")
    return value


def _check_entries(shape: Sequence[int], where: str) -> None:
    if shape[0] * shape[1] > MOST_ENTRIES:
        raise UserError(
            f"{where} is {_size(shape)}, past the limit of {MOST_ENTRIES:,} entries; use smaller matrices"
        )


def _size(shape: Sequence[int]) -> str:
    return "×".join(map(str, shape))

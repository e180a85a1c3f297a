"""The standard normal numbers behind the block codes' coefficients."""

from __future__ import annotations

import hashlib
import math
import struct
from types import ModuleType
from typing import Any

import numpy as np


def normals(seed: int, rows: int, columns: int) -> np.ndarray:
    """(rows, columns) from a hash of the seed, so that no release of NumPy can change them."""
    draws = np.frombuffer(_stream(seed, rows * columns), "<u4")
    return _box_muller(np, draws[::2], draws[1::2]).reshape(rows, columns)


def some_normals(seed: int, rows: list[int], columns: range, width: int) -> list[list[float]]:
    """These rows and columns of `normals` that has `width` columns, in plain Python."""
    stream = _stream(seed, width * (max(rows) + 1))
    return [
        [_box_muller(math, *struct.unpack_from("<2I", stream, 8 * (i * width + j))) for j in columns]
        for i in rows
    ]


def _stream(seed: int, count: int) -> bytes:
    return hashlib.shake_128(b"normals %d" % seed).digest(8 * count)


def _box_muller(library: ModuleType, first: Any, second: Any) -> Any:
    """Normal numbers from pairs of uniform 32-bit ones. The halves keep each finite and away from zero."""
    radius = library.sqrt(-2 * library.log((first + 0.5) / 2**32))
    return radius * library.cos((second + 0.5) * (math.tau / 2**32))

"""The hash that plans are drawn from, and the standard normal numbers behind their coefficients."""

from __future__ import annotations

import hashlib
import math
import struct
from collections.abc import Iterable
from types import ModuleType
from typing import Any

import numpy as np

try:  # CPython's own gives the same bytes, and starts in half the time of OpenSSL's
    from _sha3 import shake_128  # type: ignore[import-not-found]
except ImportError:
    from hashlib import shake_128

_PAIR = struct.Struct("<2I")


class Normals:
    """One stream of a seed, read as an array or a few numbers at a time. The two agree up to rounding.

    NumPy's generators cannot give just a few, and starting one costs more than a small product.
    """

    def __init__(self, seed: int) -> None:
        self._key = b"normals %d" % seed

    def _draws(self, count: int) -> bytes:
        # OpenSSL's hash is slower to start, but several times quicker once it runs.
        return (shake_128 if count <= 256 else hashlib.shake_128)(self._key).digest(_PAIR.size * count)

    def matrix(self, rows: int, columns: int) -> np.ndarray:
        draws = np.frombuffer(self._draws(rows * columns), "<u4")
        return _box_muller(np, draws[::2], draws[1::2]).reshape(rows, columns)

    def some(self, rows: list[int], columns: Iterable[int], width: int) -> list[list[float]]:
        """These rows and columns of a `matrix` that has `width` columns."""
        draws = self._draws(width * (max(rows) + 1))
        return [
            [_box_muller(math, *_PAIR.unpack_from(draws, _PAIR.size * (i * width + j))) for j in columns]
            for i in rows
        ]


def _box_muller(library: ModuleType, first: Any, second: Any) -> Any:
    """Normal numbers from pairs of uniform 32-bit ones. The halves keep each finite and away from zero."""
    radius = library.sqrt(-2 * library.log((first + 0.5) / 2**32))
    return radius * library.cos((second + 0.5) * (math.tau / 2**32))

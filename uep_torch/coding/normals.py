"""The standard normal numbers behind the block codes' coefficients."""

from __future__ import annotations

import hashlib
import math

import numpy as np


def normals(seed: int, rows: int, columns: int) -> np.ndarray:
    """(rows, columns) from a hash of the seed, so that no release of NumPy can change them."""
    raw = hashlib.shake_128(b"normals %d" % seed).digest(8 * rows * columns)
    uniform = (np.frombuffer(raw, "<u4") + 0.5) / 2**32  # the half keeps the logarithm finite
    box_muller = np.sqrt(-2 * np.log(uniform[::2])) * np.cos(math.tau * uniform[1::2])
    return box_muller.reshape(rows, columns)

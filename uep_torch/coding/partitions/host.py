"""Small CPU operands as NumPy views.

On the layers of a small network a product costs what its calls cost, not its arithmetic, and a NumPy call
costs a third of a torch call. Each partition therefore has a short NumPy route beside its general one.
Both backends rank through the same route, so that rounding cannot make them disagree on a near tie.
"""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

#: Elements in an operand or a result, past which torch's threads and blocked kernels win.
SMALL = 1 << 17
_TYPES = (Tensor, torch.nn.Parameter)
_DTYPES = (torch.float32, torch.float64)


def views(a: Tensor, b: Tensor) -> tuple[np.ndarray, np.ndarray] | None:
    """The operands' own memory, if they are small, plain, real and on the CPU."""
    if not (a.is_cpu and a.dtype in _DTYPES and type(a) in _TYPES and type(b) in _TYPES):
        return None
    if a.numel() > SMALL or b.numel() > SMALL or a.shape[0] * b.shape[1] > SMALL:
        return None
    try:
        return a.numpy(), b.numpy()
    except RuntimeError:  # a lazy view, such as the imaginary part of a conjugate
        return None


def weights(x: np.ndarray, axis: int, norm: str) -> np.ndarray:
    """The norm of each vector that runs along `axis`. `einsum` is quick on both, and silent on overflow."""
    if norm == "l1":
        return np.einsum("ij->i" if axis else "ij->j", np.abs(x))
    return np.sqrt(np.einsum("ij,ij->i" if axis else "ij,ij->j", x, x))


def index_weights(a: np.ndarray, b: np.ndarray, norm: str) -> np.ndarray:
    return np.einsum("i,i->i", weights(a, 0, norm), weights(b, 1, norm))


def descending(values: np.ndarray) -> np.ndarray:
    """Indices from the largest value to the smallest. Ties keep their order."""
    return np.negative(values).argsort(kind="stable")


def multiply(left: np.ndarray, right: np.ndarray) -> Tensor:
    """By torch, because NumPy's BLAS has threads of its own that would fight with torch's."""
    return torch.from_numpy(left).mm(torch.from_numpy(right))


def inner_product(a: np.ndarray, b: np.ndarray, index: np.ndarray, scale: np.ndarray | None) -> Tensor:
    left = a[:, index]
    if scale is not None:
        left = np.einsum("ij,j->ij", left, scale.astype(a.dtype))
    return multiply(left, b[index])

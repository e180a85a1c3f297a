"""The norms of rows, columns and inner indices, and their ranking.

Every backend ranks through these functions, so that rounding cannot make two disagree on a near tie.
"""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from . import helper, moving

#: Indices from the largest weight down, and their weights in that order. On the CPU they are NumPy arrays,
#: so that callers may branch on values. Otherwise they are tensors on the operands' device.
Ranked = tuple[np.ndarray, np.ndarray] | tuple[Tensor, Tensor]


def norms(x: Tensor, dim: int, norm: str) -> Tensor:
    """The `l1` or `l2` norm of each vector that runs along `dim` of a matrix. It carries no gradient."""
    x = x.detach() if x.requires_grad else x
    if norm == "l2" and x.stride(dim) == 1 and x.dtype in (torch.float32, torch.float64):
        return torch.linalg.vector_norm(x, dim=dim)  # in any other case it is up to ten times slower on a CPU
    if x.numel() <= moving.CHUNK:
        total = _sum_of_powers(x, dim, norm)
    else:
        outer = int(x.stride(1) > x.stride(0))
        pieces = x.split(max(1, moving.chunk_elements(x) // x.shape[1 - outer]), outer)
        sums = [_sum_of_powers(piece, dim, norm) for piece in pieces]
        total = torch.stack(sums).sum(0) if dim == outer else torch.cat(sums)
    return total if norm == "l1" else total.sqrt_()


def _sum_of_powers(x: Tensor, dim: int, norm: str) -> Tensor:
    if x.dtype == torch.float16:  # its sums overflow
        x = x.float()
    powers = x.abs() if norm == "l1" else (x * x if x.is_floating_point() else x.abs().square_())
    total = powers.sum(dim)
    return total.float() if total.dtype == torch.bfloat16 else total


def descending(weights: Tensor) -> Tensor:
    """Indices from the largest weight down, NaN first. Ties keep their order. No weight may be negative."""
    if helper.BUILT and helper.is_readable(weights):  # it gives the same order five times faster
        return _indices(helper.native.row_order(weights[:, None], False))
    return weights.sort(descending=True, stable=True)[1]


def _indices(buffer: bytearray) -> Tensor:
    return torch.frombuffer(buffer, dtype=torch.int64)


def tile_orders(a: Tensor, b: Tensor, norm: str) -> tuple[Tensor, Tensor]:
    """(m,) the rows of `a` and (p,) the columns of `b`, each from the largest norm down."""
    if helper.takes(a, b):
        order = helper.native.row_order
        return _indices(order(a, norm == "l2")), _indices(order(b.t(), norm == "l2"))
    return descending(norms(a, 1, norm)), descending(norms(b, 0, norm))


def _inner_weights(a: Tensor, b: Tensor, norm: str) -> Tensor:
    return norms(a, 0, norm).mul_(norms(b, 1, norm))


def inner_order(a: Tensor, b: Tensor, norm: str) -> Tensor:
    """(n,) the inner indices, sorted by the norm of their column of `a` times that of their row of `b`."""
    if helper.takes(a, b):
        return _indices(helper.native.index_order(a, b, norm == "l2")[0])
    return descending(_inner_weights(a, b, norm))


def ranked_inner_weights(a: Tensor, b: Tensor) -> Ranked:
    """`inner_order` by the `l2` norm, with the weights."""
    return _ranked_by_helper(a, b) if helper.takes(a, b) else _ranked(_inner_weights(a, b, "l2"))


def ranked_rows(x: Tensor) -> Ranked:
    """The rows of a matrix from the largest `l2` norm down, with the norms."""
    if helper.takes(transposed := x.t(), x):  # the inner weights of xᵀ·x are the squares of these norms
        order, squares = _ranked_by_helper(transposed, x)
        return order, np.sqrt(squares)
    return _ranked(norms(x, 1, "l2"))


def _ranked_by_helper(a: Tensor, b: Tensor) -> tuple[np.ndarray, np.ndarray]:
    indices, weights = helper.native.index_order(a, b, True)
    order = np.frombuffer(indices, np.int64)
    return order, np.frombuffer(weights)[order]


def _ranked(weights: Tensor) -> Ranked:
    order = descending(weights)
    if helper.is_readable(weights):
        indices = order.numpy()
        return indices, weights.numpy()[indices].astype(float)
    return order, weights.index_select(0, order)

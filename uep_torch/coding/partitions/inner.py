"""Products over chosen indices of the inner dimension."""

from __future__ import annotations

import numpy as np
from torch import Tensor

from ..plan import working_dtype
from .base import Batch, Cut
from .ranking import chunk_elements, gather, upload, weights


def index_weights(a: Tensor, b: Tensor, norm: str) -> Tensor:
    """(n,) the weight of each inner index: that of A's column times that of B's row."""
    return weights(a, 0, norm).mul_(weights(b, 1, norm))


def inner_product(a: Tensor, b: Tensor, index: Tensor, scale: Tensor | None) -> Tensor:
    """Σ_i scale[i] · outer(a[:, index[i]], b[index[i]]), gathered a bounded piece at a time."""
    m, p, count = a.shape[0], b.shape[1], index.shape[0]
    step = max(256, 2 * chunk_elements(a) // (m + p))
    result = None
    for start in range(0, count, step):
        some = index if count <= step else index[start : start + step]
        left, right = gather(a, 1, some), gather(b, 0, some)
        if scale is not None:
            factors = scale if count <= step else scale[start : start + step]
            if m <= p:
                left.mul_(factors)
            else:
                right.mul_(factors.unsqueeze(1))
        result = left.mm(right) if result is None else result.addmm_(left, right)
    return a.new_zeros(m, p) if result is None else result


class InnerCut(Cut):
    """Operands whose tasks pick and scale inner indices, and whose blocks add up to the result."""

    def __init__(self, a: Tensor, b: Tensor) -> None:
        dtype = working_dtype(a.dtype)
        self.columns, self.rows = a.t().to(dtype).contiguous(), b.to(dtype)
        self.elements = a.shape[0] + b.shape[1]

    def batch(self, workers: list[int], index: Tensor, scale: Tensor) -> Batch:
        """The tasks with these (tasks, width) indices and scales."""
        left, right = (
            x.index_select(0, index.flatten()).view(*index.shape, x.shape[1])
            for x in (self.columns, self.rows)
        )
        return Batch(workers, left.mul_(scale.unsqueeze(2)).transpose(1, 2), right)

    def assemble(self, decoder: np.ndarray, replies: Tensor) -> Tensor:
        # Only the blocks' sum is wanted, so the decoder's rows are added before they are applied.
        total = upload(decoder.sum(0, keepdims=True), replies).mm(replies.flatten(1))
        return total.view(replies.shape[1:])

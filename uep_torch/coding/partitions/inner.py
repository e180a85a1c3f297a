"""Tasks that pick and scale inner indices."""

from __future__ import annotations

from torch import Tensor

from ..tasks import Batch


class InnerOperands:
    """The columns of A and the rows of B."""

    def __init__(self, a: Tensor, b: Tensor) -> None:
        self.columns, self.rows = a.t().contiguous(), b
        self.elements = a.shape[0] + b.shape[1]

    def batch(self, workers: list[int], index: Tensor, scale: Tensor) -> Batch:
        """The tasks with these (tasks, width) indices and scales."""
        left, right = (
            x.index_select(0, index.flatten()).view(*index.shape, x.shape[1])
            for x in (self.columns, self.rows)
        )
        return Batch(workers, left.mul_(scale.unsqueeze(2)).transpose(1, 2), right)

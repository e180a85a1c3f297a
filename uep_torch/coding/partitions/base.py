"""What every partition provides. Nothing here or below reads a tensor's value on the host."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from typing import ClassVar, NamedTuple

import numpy as np
from torch import Tensor

from ..normals import Normals
from ..plan import Plan, Shape

#: Elements in one batch of tasks, past which it is split to bound memory.
BATCH_ELEMENTS = 1 << 25


class Batch(NamedTuple):
    """Tasks of one size: worker `workers[i]` is to compute `left[i] @ right[i]`."""

    workers: list[int]
    left: Tensor
    right: Tensor


class Cut(ABC):
    """Two operands, ranked and cut into blocks, in the dtype in which they are coded."""

    @abstractmethod
    def tasks(self, plan: Plan, workers: Sequence[int]) -> Iterator[Batch]:
        """Encode these workers' tasks. All replies have one shape."""

    @abstractmethod
    def assemble(self, decoder: np.ndarray, replies: Tensor) -> Tensor:
        """The (m, p) result, from a (blocks, replies) decoder and the stacked replies."""


class Partition(ABC):
    """A way to cut an (m, n) by (n, p) product into `blocks` blocks."""

    uses_grid: ClassVar[bool] = False
    why_not_factored: ClassVar[str | None] = None
    blocks: int

    def random_coefficients(self, normals: Normals, workers: int) -> np.ndarray:
        return normals.matrix(workers, self.blocks)

    @abstractmethod
    def work(self, windows: np.ndarray, shape: Shape | None) -> np.ndarray:
        """(windows,) the multiply-adds of a task on each window, over 1/K of the product's."""

    @abstractmethod
    def multiply_recovered(self, a: Tensor, b: Tensor, plan: Plan) -> Tensor:
        """What decoding would give, by multiplying only the parts that the plan recovers."""

    @abstractmethod
    def cut(self, a: Tensor, b: Tensor) -> Cut:
        """Prepare the operands for encoding."""


def batches(workers: Sequence[int], sizes: np.ndarray, elements: int) -> Iterator[tuple[int, list[int]]]:
    """Group workers by the size of their task, where a task of size 1 takes `elements` to store."""
    for size in np.unique(sizes).tolist():
        group = np.asarray(workers)[sizes == size].tolist()
        step = max(1, BATCH_ELEMENTS // max(1, size * elements))
        for start in range(0, len(group), step):
            yield size, group[start : start + step]

"""A product's tasks, built in batches and only for the workers that are asked for."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

#: Elements in one batch of tasks, past which it is split to bound memory.
BATCH_ELEMENTS = 1 << 25


class Batch(NamedTuple):
    """Tasks of one size: worker `workers[i]` is to compute `left[i] @ right[i]`."""

    workers: list[int]
    left: Tensor
    right: Tensor


class Tasks(Sequence[tuple[Tensor, Tensor]]):
    """One pair of matrices for each of `count` workers. `batches(workers)` builds those of some workers."""

    def __init__(self, count: int, batches: Callable[[Sequence[int]], Iterator[Batch]]) -> None:
        self.count_of_workers, self.batches = count, batches

    def __len__(self) -> int:
        return self.count_of_workers

    def __getitem__(self, worker: Any) -> Any:
        (batch,) = self.batches([range(len(self))[worker]])
        return batch.left[0], batch.right[0]


def group_by_size(
    workers: Sequence[int], sizes: np.ndarray, elements: int
) -> Iterator[tuple[int, list[int]]]:
    """Group workers by the size of their task, where a task of size 1 takes `elements` to store."""
    for size in np.unique(sizes).tolist():
        group = np.asarray(workers)[sizes == size].tolist()
        step = max(1, BATCH_ELEMENTS // max(1, size * elements))
        for start in range(0, len(group), step):
            yield size, group[start : start + step]

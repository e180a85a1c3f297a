"""`now`: non-overlapping windows. A task combines the blocks of one class."""

from __future__ import annotations

import numpy as np

from ..block_code import BlockPlan
from ..counting import binomial_table
from ..decoder import System
from .classed import ClassedScheme


class NonOverlappingWindows(ClassedScheme):
    """A class of k blocks is recovered from k of its own replies."""

    def covers(self, drawn: np.ndarray, other: np.ndarray) -> np.ndarray:
        return other == drawn

    def class_systems(self, plan: BlockPlan, by_class: list[list[int]]) -> list[System]:
        pairs = zip(by_class, self.classes, strict=True)
        return [System(workers, blocks) for workers, blocks in pairs if self.solvable(plan, workers, blocks)]

    def class_table(self, window_probs: np.ndarray) -> np.ndarray:
        pairs = zip(window_probs, self.layout.class_sizes, strict=True)
        return np.stack([binomial_table(self.workers, prob)[:, size:].sum(1) for prob, size in pairs], axis=1)

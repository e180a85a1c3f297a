"""`ew`: expanding windows. A task combines the blocks of one class and of all classes before it."""

from __future__ import annotations

import numpy as np

from ..block_code import BlockPlan
from ..counting import binomial_table
from ..decoder import System
from .classed import ClassedScheme


class ExpandingWindows(ClassedScheme):
    """The rank through window l is R_l = min(R_(l-1) + n_l, K_l). Where R_l = K_l, classes 1..l decode."""

    def covers(self, drawn: np.ndarray, other: np.ndarray) -> np.ndarray:
        return other <= drawn

    def class_systems(self, plan: BlockPlan, by_class: list[list[int]]) -> list[System]:
        rank, workers, full = 0, [], []
        for replies, blocks in zip(by_class, self.classes, strict=True):
            workers += replies
            rank += len(replies)
            if rank >= blocks.stop:
                rank = blocks.stop
                full.append((len(workers), range(rank)))
        for count, blocks in reversed(full):  # an ill-conditioned system may leave a smaller one sound
            if self.solvable(plan, workers[:count], blocks):
                return [System(workers[:count], blocks)]
        return []

    def class_table(self, window_probs: np.ndarray) -> np.ndarray:
        # Going back from the last window, lost[l, r, R] is the chance that no window from class l on
        # reaches full rank, given r replies still to share out among the windows ahead and rank R so far.
        count = self.workers + 1
        lost = np.ones((len(self.classes), count, self.blocks + 1))
        for level, blocks in reversed(list(enumerate(self.classes))):
            lost[: level + 1, :, blocks.stop] = 0
            ahead = window_probs[level:].sum()
            taken = binomial_table(self.workers, min(window_probs[level] / ahead, 1) if ahead else 0)
            earlier = np.zeros((len(self.classes), count, blocks.start + 1))
            ranks = np.arange(blocks.start + 1)
            for n in range(count):
                reached = lost[:, : count - n, np.minimum(ranks + n, blocks.stop)]
                earlier[:, n:] += taken[n:, n, None] * reached
            lost = earlier
        return 1 - lost[:, :, 0].T

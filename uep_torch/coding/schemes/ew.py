"""`ew`: expanding windows. A task combines the blocks of one class and of all classes before it."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..._support.progress import if_slow
from ..block_code import BlockPlan
from ..counting import binomial_table
from ..decoder import System
from .classed import ClassedScheme


class ExpandingWindows(ClassedScheme):
    """The rank through window l is R_l = min(R_(l-1) + n_l, K_l). Where R_l = K_l, classes 1..l decode."""

    def covers(self, drawn: np.ndarray, other: np.ndarray) -> np.ndarray:
        return other <= drawn

    def systems(self, plan: BlockPlan, replies: list[int]) -> Sequence[System]:
        if self.factored:
            return super().systems(plan, replies)
        rank, workers, full = 0, [], []
        for of_class, blocks in zip(self.replies_by_class(plan, replies), self.classes, strict=True):
            workers += of_class
            rank += len(of_class)
            if rank >= blocks.stop:
                rank = blocks.stop
                full.append((len(workers), range(rank)))
        for count, blocks in reversed(full):  # if a system is ill-conditioned, a smaller one may not be
            if plan.solvable(workers[:count], blocks):
                return [System(workers[:count], blocks)]
        return []

    def recovery_table(self, window_probs: np.ndarray) -> np.ndarray | None:
        if self.factored:
            return None
        # Going back from the last window, lost[l, r, R] is the chance that no window from class l on
        # reaches full rank, given r replies still to assign to the windows ahead and rank R so far.
        count = self.workers + 1
        lost = np.ones((len(self.classes), count, self.blocks + 1))
        for level, blocks in reversed(list(enumerate(self.classes))):
            lost[: level + 1, :, blocks.stop] = 0
            ahead = window_probs[level:].sum()
            taken = binomial_table(self.workers, min(window_probs[level] / ahead, 1) if ahead else 0)
            earlier = np.zeros((len(self.classes), count, blocks.start + 1))
            ranks = np.arange(blocks.start + 1)
            for n in if_slow(range(count), f"computing the chances of class {level + 1}"):
                reached = lost[:, : count - n, np.minimum(ranks + n, blocks.stop)]
                earlier[:, n:] += taken[n:, n, None] * reached
            lost = earlier
        return self.by_block(1 - lost[:, :, 0].T)

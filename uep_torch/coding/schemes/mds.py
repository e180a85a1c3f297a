"""`mds`: every task combines all blocks."""

from __future__ import annotations

import numpy as np

from ..block_code import BlockCode, BlockPlan
from ..decoder import System


class MDS(BlockCode):
    """Any K replies recover everything, and fewer recover nothing. That holds for both encodings."""

    @classmethod
    def workers_wanted(cls, workers: int, blocks: int) -> str | None:
        return f"at least {blocks}" if workers < blocks else None

    def systems(self, plan: BlockPlan, replies: list[int]) -> list[System]:
        blocks = range(self.blocks)
        is_sure = self._has_spares(len(replies)) and "recovery_table" in self._shortcuts
        return [System(replies, blocks)] if is_sure or plan.solvable(replies, blocks) else []

    def recovery_table(self, window_probs: np.ndarray) -> np.ndarray:
        return np.outer(np.arange(self.workers + 1) >= self.blocks, np.ones(self.blocks))

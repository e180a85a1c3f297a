"""`weighted`: unequal protection index by index, on the inner dimension."""

from __future__ import annotations

import numpy as np

from ..decoder import System
from ..partitions import Partition
from ..partitions.copies import IndexCopies
from ..plan import Plan
from ..scheme import Scheme


class Weighted(Scheme):
    """Heavy indices get more copies. The sum of j replies, times W / j, is an unbiased estimate.

    It builds on the importance-sampled product of Drineas, Kannan and Mahoney (2006).
    """

    blockwise = False
    least_chance = 1e-12  # any one reply estimates the whole product, so no block needs a floor

    @classmethod
    def workers_wanted(cls, workers: int, blocks: int) -> str | None:
        return f"at least {blocks}" if workers < blocks else None

    def make_partition(self) -> Partition:
        return IndexCopies(self.blocks, self.workers)

    def systems(self, plan: Plan, replies: list[int]) -> list[System]:
        return [System(replies, (0,))] if replies else []

    def decoder(self, plan: Plan) -> np.ndarray:
        return np.full((1, len(plan.replies)), self.workers / len(plan.replies))

    def share(self, replies: int, recovered: int) -> float:
        return replies / self.workers

    def recovery_table(self, window_probs: np.ndarray) -> np.ndarray:
        return (np.arange(self.workers + 1) > 0).astype(float)[:, None]

    def surely_complete(self, replies: int) -> bool:
        return replies == self.workers

"""`exact`: the server multiplies by itself."""

from __future__ import annotations

import numpy as np

from ..decoder import System
from ..plan import Plan
from ..scheme import Scheme


class Exact(Scheme):
    """No workers, no wait and no loss."""

    @classmethod
    def default_workers(cls, blocks: int) -> int:
        return 0

    def systems(self, plan: Plan, replies: list[int]) -> list[System]:
        return [System((), range(self.blocks))]

    def recovery_table(self, window_probs: np.ndarray) -> np.ndarray:
        return np.ones((1, self.blocks))

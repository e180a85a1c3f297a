"""`uncoded` and `repetition`: each task is a plain copy of one block."""

from __future__ import annotations

import numpy as np

from ..arrivals import count_tables
from ..decoder import System
from ..normals import Normals
from ..plan import Plan
from ..scheme import Scheme


class Repetition(Scheme):
    """Every block goes to the same number of workers, and is recovered if any of them replies."""

    @classmethod
    def default_workers(cls, blocks: int) -> int:
        return 2 * blocks

    @classmethod
    def workers_wanted(cls, workers: int, blocks: int) -> str | None:
        return f"a multiple of {blocks}" if workers % blocks else None

    def make_windows(self) -> tuple[np.ndarray, np.ndarray]:
        return np.eye(self.blocks, dtype=bool), np.full(self.blocks, 1 / self.blocks)

    def assign(self, draws: tuple[int, ...]) -> list[int]:
        return list(range(self.blocks)) * (self.workers // self.blocks)

    def coefficients(self, normals: Normals, windows: list[int]) -> np.ndarray:
        return self.windows[windows].astype(float)

    def systems(self, plan: Plan, replies: list[int]) -> list[System]:
        holder = {worker % self.blocks: worker for worker in replies}
        blocks = sorted(holder)
        return [System([holder[block] for block in blocks], blocks)] if blocks else []

    def recovery_table(self, window_probs: np.ndarray) -> np.ndarray:
        left = self.workers - np.arange(self.workers)
        misses = (left - self.workers // self.blocks).clip(0) / left  # the next reply is of another block
        return np.outer(1 - np.cumprod([1, *misses]), np.ones(self.blocks))

    def closed_form(self, deadline: float, work: np.ndarray) -> np.ndarray:
        # Only a block's own copies matter to it, so the other tasks may as well be of the same size.
        sizes, size_of_block = np.unique(work, return_inverse=True)
        given_replies = self.recovery_table(self.window_probs)[:, 0]
        replied = self.arrivals.chances(deadline, sizes).T
        return np.array([count_tables(chances)[-1] @ given_replies for chances in replied])[size_of_block]


class Uncoded(Repetition):
    """One worker a block."""

    @classmethod
    def default_workers(cls, blocks: int) -> int:
        return blocks

    @classmethod
    def workers_wanted(cls, workers: int, blocks: int) -> str | None:
        return None if workers == blocks else str(blocks)

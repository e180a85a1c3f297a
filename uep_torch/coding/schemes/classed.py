"""What `now` and `ew` share: ranked blocks in classes, and windows drawn class by class."""

from __future__ import annotations

import functools
import itertools
import operator
from abc import abstractmethod

import numpy as np

from ..block_code import BlockCode, BlockPlan
from ..decoder import System, surely_well_conditioned
from ..normals import some_normals
from ..partitions import Tiles

#: Up to this many coefficients, plain Python checks a system sooner than NumPy does.
_FEW = 32


class ClassedScheme(BlockCode):
    """With the `stacked` encoding there is one window a class. With `factored` there is one a tile."""

    has_classes = True

    @functools.cached_property
    def classes(self) -> list[range]:
        """Each class's blocks."""
        edges = [0, *itertools.accumulate(self.layout.class_sizes)]
        return [range(start, stop) for start, stop in itertools.pairwise(edges)]

    @abstractmethod
    def covers(self, drawn: np.ndarray, other: np.ndarray) -> np.ndarray:
        """Whether the window of a drawn class holds another class. Tile rows and columns follow suit."""

    @abstractmethod
    def class_systems(self, plan: BlockPlan, by_class: list[list[int]]) -> list[System]:
        """What the replies from each class's window determine, with the `stacked` encoding."""

    @abstractmethod
    def class_table(self, window_probs: np.ndarray) -> np.ndarray:
        """(workers + 1, classes) each class's chance of recovery, with the `stacked` encoding."""

    def make_windows(self) -> tuple[np.ndarray, np.ndarray]:
        sizes = np.array(self.layout.class_sizes)
        probs = np.array(self.layout.window_probs) / sum(self.layout.window_probs)
        if self.layout.encoding == "stacked":
            levels = np.arange(len(sizes))
            return self.covers(levels[:, None], levels.repeat(sizes)), probs
        assert isinstance(self.partition, Tiles)
        row, column = self.partition.row_of, self.partition.column_of
        rectangles = self.covers(row[:, None], row) & self.covers(column[:, None], column)
        return rectangles, (probs / sizes).repeat(sizes)

    def solvable(self, plan: BlockPlan, workers: list[int], blocks: range) -> bool:
        """`plan.solvable`. Most systems are tiny, and NumPy's calls on them would be 6 % of an MNIST step."""
        if 1 < len(blocks) <= len(workers) <= _FEW // len(blocks):
            rows = some_normals(plan.seed, workers, blocks, self.blocks)
            for row, worker in zip(rows, workers, strict=True):
                held = self._held[self.window_at(plan.draws.code[worker])]
                row[:] = map(operator.mul, row, held[blocks.start : blocks.stop])
            if surely_well_conditioned(rows, plan.eps):
                return True
        return plan.solvable(workers, blocks)

    @functools.cached_property
    def _held(self) -> list[list[bool]]:
        return self.windows.tolist()

    def systems(self, plan: BlockPlan, replies: list[int]) -> list[System]:
        if not replies:
            return []
        if self.layout.encoding == "factored":
            blocks = plan.determined(replies)
            return [System(replies, blocks)] if blocks else []
        by_class: list[list[int]] = [[] for _ in self.classes]
        for worker in replies:
            by_class[self.window_at(plan.draws.code[worker])].append(worker)
        return self.class_systems(plan, by_class)

    def recovery_table(self, window_probs: np.ndarray) -> np.ndarray | None:
        if self.layout.encoding == "factored":
            return None
        return self.class_table(window_probs).repeat(self.layout.class_sizes, axis=1)

"""What `now` and `ew` have in common: ranked blocks in classes, and windows that are drawn by class."""

from __future__ import annotations

import functools
import itertools
from abc import abstractmethod
from collections.abc import Sequence

import numpy as np

from ..block_code import BlockCode, BlockPlan
from ..partitions import Tiles


class ClassedScheme(BlockCode):
    """With the `stacked` encoding there is one window for each class. With `factored`, one for each tile."""

    has_classes = True

    @functools.cached_property
    def factored(self) -> bool:
        return self._settings.encoding == "factored"

    @functools.cached_property
    def classes(self) -> list[range]:
        """Each class's blocks."""
        edges = [0, *itertools.accumulate(self._settings.class_sizes)]
        return [range(start, stop) for start, stop in itertools.pairwise(edges)]

    @abstractmethod
    def covers(self, drawn: np.ndarray, other: np.ndarray) -> np.ndarray:
        """Whether the window of a drawn class holds another class. Tile rows and columns use this too."""

    def make_windows(self) -> tuple[np.ndarray, np.ndarray]:
        sizes = np.array(self._settings.class_sizes)
        probs = np.array(self._settings.window_probs) / sum(self._settings.window_probs)
        if not self.factored:
            levels = np.arange(len(sizes))
            return self.covers(levels[:, None], levels.repeat(sizes)), probs
        assert isinstance(self.partition, Tiles)
        row, column = self.partition.row_of, self.partition.column_of
        rectangles = self.covers(row[:, None], row) & self.covers(column[:, None], column)
        return rectangles, (probs / sizes).repeat(sizes)

    def assign(self, draws: Sequence[int]) -> list[int]:
        """With queues, each machine does its most important windows first."""
        windows = super().assign(draws)
        return sorted(windows) if self._settings.has_queues else windows

    def replies_by_class(self, plan: BlockPlan, replies: list[int]) -> list[list[int]]:
        """The replies whose task drew each class's window, with the `stacked` encoding."""
        by_class: list[list[int]] = [[] for _ in self.classes]
        windows = plan.windows
        for worker in replies:
            by_class[windows[worker]].append(worker)
        return by_class

    def by_block(self, table: np.ndarray) -> np.ndarray:
        """(..., classes) values, repeated for each block of a class."""
        return table.repeat(self._settings.class_sizes, axis=-1)

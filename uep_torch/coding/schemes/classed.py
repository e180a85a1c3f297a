"""What `now` and `ew` share: ranked blocks in classes, and windows drawn class by class."""

from __future__ import annotations

import functools
import itertools
import operator
from abc import abstractmethod

import numpy as np

from ..decoder import System
from ..normals import Normals
from ..partitions import Tiles
from ..plan import Plan
from ..scheme import Outcome, Scheme

#: The most coefficients or replies that the shortcuts for small plans take.
FEW = 32
#: The most outcomes that a scheme remembers.
REMEMBERED = 1024


class ClassedScheme(Scheme):
    """With the `stacked` encoding there is one window a class. With `factored` there is one a tile."""

    has_classes = True

    @functools.cached_property
    def classes(self) -> list[range]:
        """Each class's blocks."""
        edges = [0, *itertools.accumulate(self.config.class_sizes)]
        return [range(start, stop) for start, stop in itertools.pairwise(edges)]

    @abstractmethod
    def covers(self, drawn: np.ndarray, other: np.ndarray) -> np.ndarray:
        """Whether the window of a drawn class holds another class. Tile rows and columns follow suit."""

    @abstractmethod
    def class_systems(self, plan: Plan, by_class: list[list[int]]) -> list[System]:
        """What the replies from each class's window determine, with the `stacked` encoding."""

    @abstractmethod
    def class_table(self, window_probs: np.ndarray) -> np.ndarray:
        """(workers + 1, classes) each class's chance of recovery, with the `stacked` encoding."""

    def make_windows(self) -> tuple[np.ndarray, np.ndarray]:
        sizes = np.array(self.config.class_sizes)
        probs = np.array(self.config.window_probs) / sum(self.config.window_probs)
        if self.config.encoding == "stacked":
            levels = np.arange(len(sizes))
            return self.covers(levels[:, None], levels.repeat(sizes)), probs
        assert isinstance(self.partition, Tiles)
        row, column = self.partition.row_of, self.partition.column_of
        rectangles = self.covers(row[:, None], row) & self.covers(column[:, None], column)
        return rectangles, (probs / sizes).repeat(sizes)

    def few_coefficients(self, plan: Plan, workers: list[int], blocks: range) -> list[list[float]] | None:
        if len(workers) * len(blocks) > FEW:
            return None
        rows = Normals(plan.seed).some(workers, blocks, self.blocks)
        for row, worker in zip(rows, workers, strict=True):
            held = self._held[self._window_at(plan.draws[self.workers + worker])]
            row[:] = map(operator.mul, row, held[blocks.start : blocks.stop])
        return rows

    @functools.cached_property
    def _held(self) -> list[list[bool]]:
        return self.windows.tolist()

    def outcome(self, plan: Plan, replies: list[int]) -> Outcome:
        """Unless coefficients have a say, it follows from the replies' windows, and so is remembered."""
        draws, window_at, first = plan.draws, self._window_at, self.workers
        windows = tuple([window_at(draws[first + worker]) for worker in replies])
        if (found := self._outcomes.get(windows)) is None:
            found = super().outcome(plan, replies)
            if not plan.checked and len(windows) <= FEW and len(self._outcomes) < REMEMBERED:
                self._outcomes[windows] = found
        return found

    @functools.cached_property
    def _outcomes(self) -> dict[tuple[int, ...], Outcome]:
        return {}

    def systems(self, plan: Plan, replies: list[int]) -> list[System]:
        if not replies:
            return []
        if self.config.encoding == "factored":
            blocks = plan.determined(replies)
            return [System(replies, blocks)] if blocks else []
        by_class: list[list[int]] = [[] for _ in self.classes]
        for worker in replies:
            by_class[plan.windows[worker]].append(worker)
        return self.class_systems(plan, by_class)

    def recovery_table(self, window_probs: np.ndarray) -> np.ndarray | None:
        if self.config.encoding == "factored":
            return None
        return self.class_table(window_probs).repeat(self.config.class_sizes, axis=1)

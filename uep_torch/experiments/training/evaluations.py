"""When a run is evaluated beyond its settings, so that its times to some targets are right."""

from __future__ import annotations

import collections
import math
from collections.abc import Iterable

from .run_folder import Row

#: Near a target, evaluations are this many times closer. "Near" is judged from this many usual gaps.
_CLOSER, _GAPS_SEEN = 10, 2


def usual_gap(steps: int) -> int:
    """The largest of 1, 2, 5, 10, 20 and so on that is at most a tenth of the steps, or else 1."""
    digits = str(max(steps // 10, 1))
    return max(each for each in (1, 2, 5) if each <= int(digits[0])) * 10 ** (len(digits) - 1)


class Race:
    """Follows a run's rows until the held-out value in `column` has reached every target.

    Args:
        clock: The column that gives the times.
        limit: For a trial. The race is over once the clock passes this, or the last target is reached. It is
            evaluated no closer near a target, which would take most of a tuning's time.

    Attributes:
        times: For each target that is reached, the simulated time of the first evaluation that did.
        coarse: The targets whose evaluation came more than a usual gap after the one before.
        unwatched: Those that were still ahead when an evaluation was due, and was not made.
    """

    def __init__(
        self,
        column: str,
        targets: Iterable[float],
        rows: Iterable[Row] = (),
        *,
        clock: str = "simulated_time",
        limit: float | None = None,
    ) -> None:
        self._clock, self._limit, self.is_over = clock, limit, False
        self._column, self._sign = column, 1 if column.endswith("accuracy") else -1
        self._ahead = sorted(targets, key=lambda target: self._sign * target)
        self.times, self.coarse = dict[float, float](), set[float]()
        #: The steps since the clock started, and the recent evaluations, as steps and signed values.
        self._steps, self._recent = 0, collections.deque[tuple[int, float]]()
        self.unwatched = set[float]()
        self._is_near = self._batch_was_there = False
        for row in rows:
            self.add(row)

    @property
    def is_due(self) -> bool:
        """Whether the next row needs an evaluation."""
        is_close = self._limit is None and (self._is_near or self._batch_was_there)
        gap = usual_gap(self._steps // (_CLOSER if is_close else 1))
        return bool(self._ahead and self._steps) and not (self._steps + 1) % gap

    def add(self, row: Row) -> None:
        if self.is_due and self._column not in row:
            self.unwatched.update(self._ahead)
        self._steps += row[self._clock] > 0  # none passes in a warm-up
        self.is_over = self._limit is not None and row[self._clock] > self._limit
        of_batch = row.get(f"train_{self._column.partition('_')[2]}", math.nan)  # a rough value, for free
        self._batch_was_there = bool(self._ahead) and self._sign * of_batch >= self._sign * self._ahead[0]
        if not (self._ahead and self._column in row):
            return
        value, before = self._sign * row[self._column], self._recent[-1][0] if self._recent else 0
        while self._ahead and value >= self._sign * self._ahead[0]:
            self.times[target := self._ahead.pop(0)] = row[self._clock]
            if self._steps - before > max(2, before / 10):  # the first step is never due
                self.coarse.add(target)
        self.is_over |= self._limit is not None and not self._ahead
        self._recent.append((self._steps, value))
        while self._recent[0][0] < self._steps - _GAPS_SEEN * usual_gap(self._steps):
            self._recent.popleft()
        # A noisy curve may touch a target between two usual evaluations, if it is within one swing of it.
        values = [value for _, value in self._recent]
        self._is_near = bool(self._ahead) and 2 * max(values) - min(values) >= self._sign * self._ahead[0]

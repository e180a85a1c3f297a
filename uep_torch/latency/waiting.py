"""The waiting rule: whose replies count, and when the server stops waiting for them."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence

import numpy as np

from .arrivals import DRAW_RANGE, Arrivals, Drawn


class WaitingRule:
    """The server waits until the deadline passes, the quorum is met, it can decode, or all tasks end.

    Attributes:
        quorum: The most replies that count. Without a quorum it is the number of workers.
    """

    def __init__(self, arrivals: Arrivals, deadline: float, quorum: int | None) -> None:
        self.arrivals, self.deadline = arrivals, deadline
        self.quorum = min(quorum or arrivals.workers, arrivals.workers)
        self._draw_limit = functools.lru_cache(4096 * arrivals.is_fixed)(self._find_draw_limit)
        self._needs_times = arrivals.slowed or arrivals.rounds is not None or arrivals.has_queues

    def _find_draw_limit(self, work: float) -> int:
        chance = self.arrivals.latency.cdf(np.array([self.deadline * self.arrivals.omega / work]))
        return math.ceil(chance[0] * DRAW_RANGE - 0.5)

    def replies(self, draws: Drawn, work: Sequence[float] | None) -> list[int]:
        """The tasks whose replies count, ascending. The arguments are those of `Arrivals.times`."""
        time_draws = draws.time
        if self._needs_times or (work is not None and self.quorum < len(work)):
            times = self.arrivals.times(draws, work)
            order = np.lexsort((self.arrivals.time_draws(draws), times))[: self.quorum]
            return sorted(order[(times[order] <= self.deadline) & (times[order] < math.inf)].tolist())
        # A draw below F(deadline) is a time below the deadline, so no time has to be worked out.
        if work is not None:
            return [task for task, draw in enumerate(time_draws) if draw < self._draw_limit(work[task])]
        limit = self._draw_limit(1.0)
        on_time = [task for task, draw in enumerate(time_draws) if draw < limit]
        if len(on_time) <= self.quorum:
            return on_time
        return sorted(sorted(on_time, key=time_draws.__getitem__)[: self.quorum])

    def time_without_enough(self, replies: list[int], times: Callable[[], np.ndarray]) -> float:
        """How long the server waits if it cannot decode everything. `times()` gives every task's time."""
        if len(replies) == self.quorum:
            return float(times()[replies].max())
        if self.arrivals.sure_replies == self.arrivals.workers:
            return float(self.deadline)
        last = max([time for time in times().tolist() if time < math.inf], default=0.0)
        return min(float(self.deadline), last)

"""The server of a config: a scheme and a waiting rule, which together say who replies and when."""

from __future__ import annotations

import bisect
import dataclasses
import functools
import math
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import torch

from .coding.coder import Coder
from .coding.plan import Plan, Shape, working_dtype
from .coding.scheme import Scheme
from .latency.waiting import WaitingRule

#: What `Coder.work` returns, or None if work is not charged.
Work = tuple[float, ...] | None


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Server:
    """Built once for a config, and shared by all its products.

    Attributes:
        sampled: The fraction of a whole product that this server's products are.
        key: Equal for the servers of equal configs, whatever their backends.
    """

    coder: Coder
    waiting: WaitingRule
    charge_work: bool
    sampled: float
    rescale: bool
    device: torch.device | str | None
    key: Hashable

    @property
    def scheme(self) -> Scheme:
        return self.coder.scheme

    def with_deadline(self, deadline: float) -> Server:
        waiting = self.waiting
        return dataclasses.replace(self, waiting=WaitingRule(waiting.arrivals, deadline, waiting.quorum))

    def plan(self, seed: int, kind: str, shape: Shape, dtype: torch.dtype) -> Plan:
        """The plan of a product whose operands have this dtype."""
        return self.coder.draw_plan(seed, kind, shape, working_dtype(dtype))

    @functools.cached_property
    def _work(self) -> Any:
        def of_whole_product(shape: Shape | None, kind: str) -> tuple[float, ...]:
            return tuple([each * self.sampled for each in self.coder.work(shape, kind)])

        return functools.lru_cache(256)(of_whole_product)

    @functools.cached_property
    def _with_sampled(self) -> Any:
        return functools.lru_cache(256)(lambda sampled: dataclasses.replace(self, sampled=sampled))

    def for_sample(self, sampled: float) -> Server:
        """The server for a product of which this fraction was kept, since rounding alters the config's."""
        return self if sampled == self.sampled or not self.charge_work else self._with_sampled(sampled)

    def work(self, shape: Shape | None, kind: str = "matmul") -> Work:
        """What tasks are charged, in blocks of the whole product. No shape means one that divides evenly."""
        return self._work(shape, kind) if self.charge_work and self.coder.workers else None

    def _task_work(self, plan: Plan, work: Work) -> Sequence[float] | None:
        return None if work is None else self.coder.task_work(work, plan)

    def times(self, plan: Plan, work: Work) -> np.ndarray:
        """(workers,) when each simulated task replies; `inf` if it fails."""
        return self.waiting.arrivals.times(plan.draws.time, plan.draws.worker, self._task_work(plan, work))

    def replies(self, plan: Plan, work: Work) -> list[int]:
        """The simulated tasks whose replies count."""
        draws = plan.draws
        return self.waiting.replies(draws.time, draws.worker, work and self.coder.task_work(work, plan))

    def enough(self, plan: Plan, replies: list[int]) -> bool:
        """Whether these replies leave nothing to wait for."""
        return self.coder.recover(replies, plan).share == 1

    def stops_at(self, plan: Plan, replies: list[int]) -> bool:
        """Whether these replies end the wait."""
        return len(replies) >= self.waiting.quorum or self.enough(plan, replies)

    def arrival_order(self, plan: Plan, work: Work) -> list[int]:
        """All simulated tasks, from the first to reply to the last. Ties are broken at random."""
        return np.lexsort((np.array(plan.draws.time), self.times(plan, work))).tolist()

    def wait(self, plan: Plan, work: Work, replies: list[int], share: float) -> tuple[float, int]:
        """When the wait for these simulated replies ends, and how many of them are in by then.

        Args:
            share: The fraction of the product that they recover.
        """
        if not self.coder.workers:
            return 0.0, 0
        if share < 1:
            return self.waiting.time_without_enough(replies, lambda: self.times(plan, work)), len(replies)
        times = self.times(plan, work).tolist()
        order = sorted(replies, key=lambda task: (times[task], plan.draws.time[task]))

        def enough(count: int) -> bool:
            return self.enough(plan, sorted(order[:count]))

        needed = self.coder.part_count  # fewer are never enough, and this many usually are
        if needed < len(order) and not enough(needed):
            needed = bisect.bisect_left(range(len(order)), True, needed + 1, key=enough)
        return times[order[needed - 1]], needed

    @functools.cached_property
    def surely_exact(self) -> bool:
        """Whether every simulated product is exact, whatever the draw."""
        if self.coder.workers and self.waiting.deadline < math.inf:
            return False
        if self.waiting.quorum < self.coder.workers:  # the first replies may be ill-conditioned
            return False
        sure_replies = int((self.waiting.arrivals.chances(math.inf, np.ones(1)) == 1).sum())
        return self.coder.surely_exact(sure_replies)

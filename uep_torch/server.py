"""The server of a config: a scheme and a waiting rule, put together to say what becomes of a plan."""

from __future__ import annotations

import functools
import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from .coding.plan import Plan, Shape, working_dtype
from .coding.scheme import Scheme
from .latency.waiting import WaitingRule, time_of_enough

#: What `Scheme.work` returns, or None if work is not charged.
Work = tuple[float, ...] | None


@dataclass(frozen=True, eq=False, kw_only=True)
class Server:
    """Built once for a config, and shared by all its products.

    Attributes:
        key: Equal for the servers of equal configs, whatever their backends.
    """

    scheme: Scheme
    waiting: WaitingRule
    charge_work: bool
    rescale: bool
    device: torch.device | str | None
    key: Hashable

    def plan(self, seed: int, kind: str, shape: Shape, dtype: torch.dtype) -> Plan:
        """The plan of a product whose operands have this dtype."""
        return self.scheme.draw_plan(seed, kind, shape, working_dtype(dtype))

    @functools.cached_property
    def _work(self) -> Any:
        return functools.lru_cache(256)(self.scheme.work)

    def work(self, shape: Shape | None, kind: str = "matmul") -> Work:
        """The work that tasks are charged. No shape means one that divides evenly."""
        return self._work(shape, kind) if self.charge_work and self.scheme.workers else None

    def _task_work(self, plan: Plan, work: Work) -> Sequence[float] | None:
        return None if work is None else self.scheme.task_work(work, plan)

    def times(self, plan: Plan, work: Work) -> np.ndarray:
        """(workers,) when each simulated task replies; `inf` if it fails."""
        return self.waiting.arrivals.times(plan.draws.time, plan.draws.worker, self._task_work(plan, work))

    def replies(self, plan: Plan, work: Work) -> list[int]:
        """The simulated tasks whose replies count."""
        return self.waiting.replies(plan.draws.time, plan.draws.worker, self._task_work(plan, work))

    def enough(self, plan: Plan, replies: list[int]) -> bool:
        """Whether these replies leave nothing to wait for."""
        return self.scheme.recover(replies, plan).share == 1

    def stops_at(self, plan: Plan, replies: list[int]) -> bool:
        """Whether these replies end the wait."""
        return len(replies) >= self.waiting.quorum or self.enough(plan, replies)

    def wait(self, plan: Plan, work: Work, replies: list[int], share: float) -> float:
        """How long the server waits for simulated replies that recover this share."""
        if not self.scheme.workers:
            return 0.0
        if share < 1:
            return self.waiting.time_without_enough(replies, lambda: self.times(plan, work))
        enough = functools.partial(self.enough, plan)
        return time_of_enough(replies, self.times(plan, work), enough, self.scheme.part_count)

    @functools.cached_property
    def surely_exact(self) -> bool:
        """Whether every simulated product is exact, whatever the draw."""
        if self.scheme.workers and self.waiting.deadline < math.inf:
            return False
        if self.waiting.quorum < self.scheme.workers:  # the first replies may be ill-conditioned
            return False
        sure_replies = int((self.waiting.arrivals.chances(math.inf, np.ones(1)) == 1).sum())
        return self.scheme.surely_exact(sure_replies)

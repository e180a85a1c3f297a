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

from ..latency.arrivals import Arrivals
from ..latency.waiting import WaitingRule
from .block_code import BlockPlan
from .codec import work_of
from .plan import Plan, Shape, working_dtype
from .scheme import Scheme
from .scheme_settings import SchemeSettings

#: The factor on the time of each entry of `Scheme._work`, or None if work is not charged.
Work = tuple[float, ...] | None


def scheme_for(kind: type[Scheme], settings: SchemeSettings, arrivals: Arrivals, deadline: float) -> Scheme:
    """A new scheme. One that assigns the workers is told their chances."""
    if kind.assigns_workers:
        settings = dataclasses.replace(
            settings, reply_chances=tuple(arrivals.chances_of_tasks(deadline).tolist())
        )
    return kind(dataclasses.replace(settings, has_queues=True) if arrivals.has_queues else settings)


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Server:
    """Built once for a config, and shared by all its products.

    Attributes:
        sampled: The fraction of a whole product that this server's products are.
        key: Equal for the servers of equal configs, whatever their backends.
    """

    scheme: Scheme
    waiting: WaitingRule
    charge_work: bool
    sampled: float
    rescale: bool
    device: torch.device | str | None
    key: Hashable

    def with_deadline(self, deadline: float) -> Server:
        """A scheme that assigns the workers is built anew, so use the new server's plans."""
        arrivals, scheme = self.waiting.arrivals, self.scheme
        if self.scheme.assigns_workers and deadline != self.waiting.deadline:
            scheme = scheme_for(type(scheme), scheme._settings, arrivals, deadline)
        return dataclasses.replace(
            self, scheme=scheme, waiting=WaitingRule(arrivals, deadline, self.waiting.quorum)
        )

    def plan(self, seed: int, kind: str, shape: Shape, dtype: torch.dtype, step: int | None = None) -> Plan:
        """The plan of a product whose operands have this dtype. `step` is its round of a trace."""
        plan = self.scheme._plan(seed, kind, shape, working_dtype(dtype, self.scheme.working_dtype))
        if step is None or self.waiting.arrivals.rounds is None:
            return plan
        return dataclasses.replace(plan, draws=plan.draws._replace(round=step))

    def trial_plan(self, seed: int, dtype: torch.dtype, step: int | None = None) -> Plan:
        """The plan of a product that is simulated only to estimate what is recovered."""
        plan = self.plan(seed, "matmul", (self.scheme.blocks,) * 3, dtype, step)
        by_count = isinstance(plan, BlockPlan) and "recovery_table" in self.scheme._shortcuts
        return dataclasses.replace(plan, by_count=True) if by_count else plan  # type: ignore[call-arg]

    @functools.cached_property
    def known_gains(self) -> dict[Hashable, np.ndarray | None]:
        """Cached rescaling factors, freed with the config."""
        return {}

    @functools.cached_property
    def _work(self) -> Any:
        def of_whole_product(shape: Shape | None, kind: str) -> tuple[float, ...]:
            work, overhead = work_of(self.scheme, shape, kind), self.waiting.arrivals.overhead
            return tuple([overhead + (1 - overhead) * each * self.sampled for each in work])

        return functools.lru_cache(256)(of_whole_product)

    @functools.cached_property
    def _with_sampled(self) -> Any:
        return functools.lru_cache(256)(lambda sampled: dataclasses.replace(self, sampled=sampled))

    def for_sample(self, sampled: float) -> Server:
        """The server for a product of which this fraction was kept, since rounding alters the config's."""
        return self if sampled == self.sampled or not self.charge_work else self._with_sampled(sampled)

    def work(self, shape: Shape | None, kind: str = "matmul") -> Work:
        """What tasks are charged, in blocks of the whole product. No shape means one that divides evenly."""
        return self._work(shape, kind) if self.charge_work and self.scheme.workers else None

    def _task_work(self, plan: Plan, work: Work) -> Sequence[float] | None:
        return None if work is None else self.scheme._task_work(work, plan)

    def times(self, plan: Plan, work: Work) -> np.ndarray:
        """(workers,) when each simulated task replies; `inf` if it fails."""
        return self.waiting.arrivals.times(plan.draws, self._task_work(plan, work))

    def replies(self, plan: Plan, work: Work) -> list[int]:
        """The simulated tasks whose replies count."""
        return self.waiting.replies(plan.draws, work and self.scheme._task_work(work, plan))

    def enough(self, plan: Plan, replies: list[int]) -> bool:
        """Whether these replies leave nothing to wait for."""
        return self.scheme._recovery(replies, plan).share == 1

    def stops_at(self, plan: Plan, replies: list[int]) -> bool:
        """Whether these replies end the wait."""
        return len(replies) >= self.waiting.quorum or (self.scheme._ends_early and self.enough(plan, replies))

    def arrival_order(self, plan: Plan, work: Work) -> list[int]:
        """All simulated tasks, from the first to reply to the last. Ties are broken at random."""
        return np.lexsort((self.waiting.arrivals.time_draws(plan.draws), self.times(plan, work))).tolist()

    def arrivals(self, plan: Plan, replies: list[int]) -> dict[int, float]:
        """The times of these simulated replies, in their order."""
        times = self.times(plan, self.work(plan.shape, plan.kind)).tolist()
        ties = self.waiting.arrivals.time_draws(plan.draws).tolist()
        return {task: times[task] for task in sorted(replies, key=lambda task: (times[task], ties[task]))}

    def first_enough(self, plan: Plan, order: list[int]) -> int:
        """How many of these replies it takes until they are enough, or their number if they never are."""

        def enough(count: int) -> bool:
            return self.enough(plan, sorted(order[:count]))

        least = self.scheme._least_replies  # this many usually are enough
        if least >= len(order) or enough(least):
            return min(least, len(order))
        if self.scheme._is_monotone:
            return bisect.bisect_left(range(len(order)), True, least + 1, key=enough)
        return next(filter(enough, range(least + 1, len(order))), len(order))

    def wait(self, plan: Plan, work: Work, replies: list[int], share: float) -> tuple[float, int]:
        """When the wait for these simulated replies ends, and how many of them are in by then.

        Args:
            share: The fraction of the product that they recover.
        """
        if not self.scheme.workers:
            return 0.0, 0
        if share < 1 or not self.scheme._ends_early:
            return self.waiting.time_without_enough(replies, lambda: self.times(plan, work)), len(replies)
        times = self.arrivals(plan, replies)
        needed = self.first_enough(plan, list(times))
        return list(times.values())[needed - 1], needed

    @property
    def surely_exact(self) -> bool:
        """Whether every simulated product is exact, whatever the draw."""
        if self.scheme.workers and self.waiting.deadline < math.inf:
            return False
        if self.waiting.quorum < self.scheme.workers:  # the first replies may be ill-conditioned
            return False
        return not self.scheme._lost - {"share"} and self._exact_from(self.waiting.arrivals.sure_replies)

    @functools.cached_property
    def _exact_from(self) -> Any:
        return functools.cache(self.scheme._surely_exact)

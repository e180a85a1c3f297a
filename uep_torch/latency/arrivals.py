"""Reply times: a draw from the latency model, scaled by Ω, the task's work and the worker's slowdown."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import Protocol

import numpy as np

from .base import BuiltIn, Latency
from .trace import Trace

#: A uniform draw is a whole number below this.
DRAW_RANGE = 1 << 32
#: The fractions at which a user's model is asked for its times, to see whether it has changed.
_PROBES = np.concatenate([[1e-6, 1e-3], np.linspace(0.01, 0.99, 50), [1 - 1e-3, 1 - 1e-6]])


class Drawn(Protocol):
    """The draws of one product: for each task's time and worker, and its round of a trace if given."""

    @property
    def time(self) -> Sequence[int]: ...

    @property
    def worker(self) -> Sequence[int]: ...

    @property
    def round(self) -> int | None: ...


class Arrivals:
    """The reply times of a group of workers.

    Args:
        assigned: Task w goes to worker w. Otherwise tasks are shuffled among the workers in each product, or
            one block would always get a dead worker.

    Attributes:
        slowdowns: (workers,) the factor on each worker's time.
        alike: Whether all workers have the same slowdown.
        slowed: Whether any slowdown differs from 1.
        rounds: (rounds, workers) the times that a trace plays, or None if times are independent draws.
        is_fixed: Whether the latency is one of ours, and so cannot change. Nothing else may be cached.
    """

    def __init__(
        self,
        latency: Latency,
        *,
        workers: int,
        omega: float,
        slowdowns: Sequence[float],
        assigned: bool = False,
    ) -> None:
        self.latency, self.workers, self.omega, self.assigned = latency, workers, omega, assigned
        self.slowdowns = np.ones(workers)
        self.slowdowns[: len(slowdowns)] = slowdowns[:workers]
        self.alike = len(set(self.slowdowns.tolist())) <= 1
        self.slowed = bool((self.slowdowns != 1).any())
        self.rounds = latency.rounds_for(workers) if isinstance(latency, Trace) and workers else None
        self.is_fixed = BuiltIn in type(latency).__bases__
        self._sure_replies = functools.cache(self._count_sure) if self.is_fixed else self._count_sure

    @property
    def sure_replies(self) -> int:
        """The number of workers whose tasks never fail."""
        return self._sure_replies()

    def _count_sure(self) -> int:
        return int((self.chances(np.inf, np.ones(1)) == 1).sum())

    def state(self, deadline: float) -> bytes:
        """Changes when the latency model does."""
        if self.is_fixed:
            return b""
        return self.latency.quantile(_PROBES).tobytes() + self.chances(deadline, np.ones(1)).tobytes()

    def times(self, draws: Drawn, work: Sequence[float] | None) -> np.ndarray:
        """(workers,) the time of each task, given its work if that is charged."""
        in_order = self.assigned or not (self.slowed or self.rounds is not None)
        workers = slice(None) if in_order else np.argsort(draws.worker)
        if self.rounds is None:
            times = self.latency.quantile((np.array(draws.time) + 0.5) / DRAW_RANGE) / self.omega
        else:
            round = draws.time[0] if draws.round is None else draws.round
            times = self.rounds[round % len(self.rounds)][workers] / self.omega
        if self.slowed:
            times[np.isinf(self.slowdowns[workers])] = np.inf
            times *= self.slowdowns[workers]
        return times if work is None else times * work

    def chances(self, deadline: float, work: np.ndarray) -> np.ndarray:
        """(workers, len(work)) the chance that each worker finishes each amount of work in time."""
        alive = np.isfinite(self.slowdowns)
        chances = np.zeros((self.workers, len(work)))
        limits = deadline * self.omega / np.outer(self.slowdowns[alive], work)
        if self.rounds is None:
            chances[alive] = self.latency.cdf(limits)
        else:
            chances[alive] = (self.rounds[:, alive, None] <= limits.clip(max=np.finfo(float).max)).mean(0)
        return chances

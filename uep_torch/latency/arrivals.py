"""Reply times: a draw from the latency model, scaled by Ω, the task's work and the worker's slowdown."""

from __future__ import annotations

import functools
import math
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


class Rounds:
    """The rounds that W workers play of a (rounds, columns) trace. Group g has W columns from g·W on."""

    def __init__(self, table: np.ndarray, workers: int) -> None:
        self._table, self._workers = table, workers
        #: The groups wrap round, so worker w plays every column that equals w modulo this.
        self._period = math.gcd(table.shape[1], workers)

    def __len__(self) -> int:
        return self._table.size // self._period

    def __getitem__(self, number: int) -> np.ndarray:
        """(workers,) the times of one round. Past the end, the rounds start again."""
        group, row = divmod(number % len(self), len(self._table))
        return self._table[row].take(
            (group * self._workers + np.arange(self._workers)) % self._table.shape[1]
        )

    @functools.cached_property
    def _sorted(self) -> np.ndarray:
        return np.sort(self._table.reshape(-1, self._period).T)

    def cdf(self, worker: int, time: np.ndarray) -> np.ndarray:
        """The fraction of the rounds in which this worker has replied by each time."""
        times = self._sorted[worker % self._period]
        return times.searchsorted(time.clip(max=np.finfo(float).max), "right") / len(times)


class Arrivals:
    """The reply times of a group of workers.

    Args:
        assigned: Task w goes to worker w. Otherwise tasks are shuffled among the workers in each product, or
            one block would always get a dead worker.

    Attributes:
        slowdowns: (workers,) the factor on each worker's time.
        alike: Whether all workers have the same slowdown.
        slowed: Whether any slowdown differs from 1.
        rounds: The times that a trace plays, or None if times are independent draws.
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
        self.rounds = Rounds(latency.table, workers) if isinstance(latency, Trace) and workers else None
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
            times = self.rounds[round][workers] / self.omega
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
            for worker, own in zip(np.flatnonzero(alive).tolist(), limits, strict=True):
                chances[worker] = self.rounds.cdf(worker, own)
        return chances

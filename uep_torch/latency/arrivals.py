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
    """The reply times of W tasks on M machines. Task w is in queue w mod M, and a machine does one queue.

    Args:
        overhead: The part of a task's factor that its machine pays only once.
        assigned: Queue q goes to machine q. Otherwise queues are shuffled among the machines in each product,
            or one block would always get a dead machine.

    Attributes:
        has_queues: Whether some machine has several tasks.
        slowdowns: (machines,) the factor on each machine's time.
        alike: Whether all machines have the same slowdown.
        slowed: Whether any slowdown differs from 1.
        rounds: The times that a trace plays, or None if times are independent draws.
        is_fixed: Whether the latency is one of ours, and so cannot change. Nothing else may be cached.
    """

    def __init__(
        self,
        latency: Latency,
        *,
        workers: int,
        machines: int,
        omega: float,
        slowdowns: Sequence[float],
        overhead: float,
        assigned: bool,
    ) -> None:
        self.latency, self.workers, self.machines, self.omega = latency, workers, machines, omega
        self.overhead, self.assigned, self.has_queues = overhead, assigned, machines < workers
        self.slowdowns = np.ones(machines)
        self.slowdowns[: len(slowdowns)] = slowdowns[:machines]
        self.alike = len(set(self.slowdowns.tolist())) <= 1
        self.slowed = bool((self.slowdowns != 1).any())
        self.rounds = Rounds(latency.table, machines) if isinstance(latency, Trace) and workers else None
        self.is_fixed = BuiltIn in type(latency).__bases__
        self._queue_of = np.arange(workers) % max(machines, 1)
        self._sure_replies = functools.cache(self._count_sure) if self.is_fixed else self._count_sure

    @property
    def sure_replies(self) -> int:
        """The fewest tasks that are on machines which never fail."""
        return self._sure_replies()

    def _count_sure(self) -> int:
        is_sure = self.chances(np.inf, np.ones(1))[:, 0] == 1
        lengths = np.bincount(self._queue_of, minlength=self.machines)  # from the longest down
        return int(lengths[is_sure if self.assigned else np.sort(is_sure)].sum())

    def state(self, deadline: float) -> bytes:
        """Changes when the latency model does."""
        if self.is_fixed:
            return b""
        return self.latency.quantile(_PROBES).tobytes() + self.chances(deadline, np.ones(1)).tobytes()

    def time_draws(self, draws: Drawn) -> np.ndarray:
        """(workers,) the draw of each task's queue. It also breaks ties, which so keep a queue's order."""
        return np.array(draws.time)[self._queue_of] if self.has_queues else np.array(draws.time)

    def times(self, draws: Drawn, work: Sequence[float] | None) -> np.ndarray:
        """(workers,) the time of each task, given its own work if that is charged."""
        machines = self._machine_of(draws) if self.slowed or self.rounds is not None else None
        if self.rounds is None:
            times = self.latency.quantile((self.time_draws(draws) + 0.5) / DRAW_RANGE) / self.omega
        else:
            round = draws.time[0] if draws.round is None else draws.round
            times = self.rounds[round][machines] / self.omega
        if self.slowed:
            times[np.isinf(self.slowdowns[machines])] = np.inf
            times *= self.slowdowns[machines]
        if self.has_queues:
            return times * self._so_far(work)
        return times if work is None else times * work

    def _machine_of(self, draws: Drawn) -> np.ndarray:
        if self.assigned:
            return self._queue_of
        if self.machines > self.workers:  # the draws are too few to sort by
            return np.random.default_rng(draws.worker).permutation(self.machines)[: self.workers]
        return np.argsort(draws.worker[: self.machines])[self._queue_of]

    def _so_far(self, work: Sequence[float] | None) -> np.ndarray:
        """(workers,) the factor on its machine's time at which each task ends."""
        own = np.zeros(self.workers + -self.workers % self.machines)
        own[: self.workers] = np.subtract(1 if work is None else work, self.overhead)
        return self.overhead + own.reshape(-1, self.machines).cumsum(0).ravel()[: self.workers]

    def chances_of_tasks(self, deadline: float) -> np.ndarray:
        """(workers,) the chance that each assigned task is on time, if each is one block's work."""
        by_place = self.chances(
            deadline, self._so_far(None)[:: self.machines] if self.has_queues else np.ones(1)
        )
        return by_place[self._queue_of, np.arange(self.workers) // self.machines]

    def chances(self, deadline: float, work: np.ndarray) -> np.ndarray:
        """(machines, len(work)) the chance that each machine finishes each amount of work in time."""
        alive = np.isfinite(self.slowdowns)
        chances = np.zeros((self.machines, len(work)))
        limits = deadline * self.omega / np.outer(self.slowdowns[alive], work)
        if self.rounds is None:
            chances[alive] = self.latency.cdf(limits)
        else:
            for worker, own in zip(np.flatnonzero(alive).tolist(), limits, strict=True):
                chances[worker] = self.rounds.cdf(worker, own)
        return chances

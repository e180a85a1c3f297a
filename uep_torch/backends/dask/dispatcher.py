"""Sends a product's tasks to the workers and collects their replies, on the Dask client's event loop.

Dask cannot interrupt a running task, and forgets one that is cancelled, so it would pile new work on a slow
worker. Tasks therefore wait here, and a worker gets one only when its last one has ended. Each is pinned to
its worker, so Dask neither moves nor retries it. A late task runs to its end, and its reply is not fetched.
"""

from __future__ import annotations

import asyncio
import collections
import concurrent.futures
import contextlib
import dataclasses
import itertools
import math
import random
import time
import uuid
from collections.abc import Callable, Coroutine
from typing import Any

import numpy as np

from ..base import ClusterError
from . import worker_call

#: Seconds between requests for the list of workers. It is the only way to learn that a task's worker died.
POLL = 0.2
#: Seconds without a product after which nothing is kept on the cluster, so that it can scale down.
IDLE = 5.0
#: Seconds before a worker that was too busy to send a reply is asked again, as in Dask's own gather.
_RETRY = 0.15


class FetchError(OSError):
    """A task succeeded, but its reply could not be fetched."""


@dataclasses.dataclass(kw_only=True)
class Round:
    """One product's tasks and their results. A late reply can never be counted in a later round."""

    tasks: dict[int, tuple[np.ndarray, np.ndarray]]
    device: str | None
    delays: list[float]  # no reply counts sooner than this after the start
    start: float
    deadline: float
    enough: Callable[[list[int]], bool]
    replies: dict[int, np.ndarray] = dataclasses.field(default_factory=dict)
    times: dict[int, float] = dataclasses.field(default_factory=dict)
    queue: list[int] = dataclasses.field(default_factory=list)
    failed: int = 0
    raised_on: list[str] = dataclasses.field(default_factory=list)
    used: collections.Counter[str] = dataclasses.field(default_factory=collections.Counter)
    waited: float = 0.0
    open: bool = True
    scheme_error: Exception | None = None

    def clock(self) -> float:
        return time.monotonic() - self.start


class Dispatcher:
    """Runs one round at a time on a client's workers."""

    def __init__(self, client: Any, timeout: float) -> None:
        self.client, self.timeout = client, timeout
        #: When recent tasks ended, late ones included, from the start of their rounds.
        self.recent_times: collections.deque[float] = collections.deque(maxlen=256)
        self._group = f"uep-{uuid.uuid4().hex}"
        self._keys = zip(itertools.repeat(self._group), itertools.count())
        # The scheduler keeps a record each time that a group of keys empties. Holding one finished task keeps
        # our group from emptying between products.
        self._anchor: Any = None
        self._idle_timer: asyncio.TimerHandle | None = None
        self._shuffle = random.Random().shuffle
        self._turn, self._changed = asyncio.Lock(), asyncio.Event()
        self._busy: dict[str, asyncio.Task[None]] = {}
        self._workers: list[str] = []  # those that take tasks
        self._paused: set[str] = set()
        self._listing: asyncio.Task[None] | None = None
        self._asked = self._heard = -math.inf
        self._lost: Exception | None = None
        self._errors: collections.Counter[str] = collections.Counter()  # by worker, since the last success
        self._last_error: BaseException | None = None

    def wait_until_ready(self) -> None:
        """Refresh the list of workers if it is stale, before the product's clock starts."""
        if not (self._workers and self._anchor) or time.monotonic() - self._heard > self.timeout / 2:
            self._call(self._find_workers)

    def run(self, round: Round) -> Round:
        self._call(lambda: self._run(round))
        return round

    def _call(self, start: Callable[[], Coroutine[Any, Any, None]]) -> None:
        self._check_scheduler()
        future = asyncio.run_coroutine_threadsafe(start(), self.client.loop.asyncio_loop)
        try:
            while not concurrent.futures.wait([future], 1.0).done:
                self._check_scheduler()  # a closed client's loop would never answer
            future.result()
        finally:
            future.cancel()

    def _check_scheduler(self) -> None:
        silent = self._listing is not None and time.monotonic() - self._asked > self.timeout
        if self.client.status != "running" or self._lost or silent:
            why = (
                f"no answer for {self.timeout:g} s"
                if silent
                else self._lost or f"the client is {self.client.status}"
            )
            self._lost = None
            raise ClusterError(f"lost the Dask scheduler ({why}); start it again, and connect a new client")

    def _poll(self) -> None:
        self._check_scheduler()
        if self._listing is None and time.monotonic() - self._asked >= POLL:
            self._start_listing()

    def _start_listing(self) -> None:
        self._asked = time.monotonic()
        self._listing = asyncio.create_task(self._list_workers())

    async def _list_workers(self) -> None:
        try:
            running, alive = await asyncio.gather(
                self.client.scheduler.ncores_running(), self.client.nthreads()
            )
            self._workers, self._paused = list(running), alive.keys() - running.keys()
            self._heard = time.monotonic()
            for worker in self._busy.keys() - running.keys():
                self._busy[worker].cancel()
        except Exception as error:
            self._lost = error
        self._changed.set()
        self._listing = None

    async def _pause(self, seconds: float) -> None:
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(min(seconds, POLL)):
                await self._changed.wait()
        self._changed.clear()

    async def _find_workers(self) -> None:
        began = time.monotonic()
        # An adaptive cluster starts a worker only for a task that the scheduler knows of.
        demand = self.client.submit(int, key=next(self._keys), pure=False)
        try:
            while not (self._workers and self._heard >= began):
                self._poll()
                if self._heard - began > self.timeout:
                    raise ClusterError(self._why_no_workers())
                await self._pause(POLL)
            self._anchor = self._anchor or demand
        finally:
            if demand is not self._anchor:
                demand.release()
            self._restart_idle_timer()

    def _restart_idle_timer(self) -> None:
        if self._idle_timer:
            self._idle_timer.cancel()
        self._idle_timer = asyncio.get_running_loop().call_later(IDLE, self._release_cluster)

    def _release_cluster(self) -> None:
        """Drop what would keep an adaptive cluster from scaling down: any result, or any pending task."""
        if self._turn.locked() or self.client.status != "running":
            return
        if self._anchor:
            self._anchor.release()
            self._anchor = None
        if self._busy:  # if a late task's worker dies, the task stays pending until we notice
            if self._listing is None:
                self._start_listing()
            self._restart_idle_timer()

    def _why_no_workers(self) -> str:
        if self._paused:
            return (
                f"all {len(self._paused)} Dask workers have been paused or closing for {self.timeout:g} s; "
                "raise their memory limit, or free their memory"
            )
        return f"the Dask cluster has had no workers for {self.timeout:g} s; start some, or raise the timeout"

    async def _run(self, round: Round) -> None:
        # Dask's client keeps its last thousand messages, including their operands.
        with contextlib.suppress(AttributeError):
            self.client.scheduler_comm.recent_message_log.clear()
        round.queue = list(round.tasks)
        self._shuffle(round.queue)  # or the same blocks would always go last, and to the same workers
        asked = time.monotonic()
        async with self._turn:
            round.start += time.monotonic() - asked  # waiting for another thread's product does not count
            try:
                while round.clock() < round.deadline and len(round.replies) + round.failed < len(round.tasks):
                    self._poll()
                    if not self._workers:
                        await self._find_workers()
                    if round.queue and (worker := self._free_worker(round)):
                        self._start(round, round.queue.pop(), worker)
                    else:
                        await self._pause(round.deadline - round.clock())
                    if not round.open:
                        break
            finally:
                round.open, round.waited = False, round.clock()
                self._restart_idle_timer()
        self._check_errors(round)

    def _free_worker(self, round: Round) -> str | None:
        # A worker that raises is free again at once, and would otherwise fail the whole queue.
        healthy = [worker for worker in self._workers if worker not in round.raised_on] or self._workers
        free = [worker for worker in healthy if worker not in self._busy]
        return min(free, key=lambda worker: round.used[worker], default=None)

    def _start(self, round: Round, task: int, worker: str) -> None:
        import dask

        round.used[worker] += 1
        # Dask warns about large arguments, but a task has to carry its operands.
        with dask.config.set({"distributed.admin.large-graph-warning-threshold": 1 << 62}):
            call = worker_call.call_for(*round.tasks[task], round.device)
            future = self.client.submit(*call, key=next(self._keys), workers=[worker], pure=False)

        def ended(flight: asyncio.Task[None]) -> None:
            if flight.cancelled() and worker in self._paused:  # it would not start there, so another gets it
                round.queue.append(task)
            elif flight.cancelled():  # the worker left
                round.failed += 1
            elif error := flight.exception():
                self._errors[worker] += 1
                self._last_error = error
                round.raised_on.append(worker)
                round.failed += 1
            future.release()
            del self._busy[worker]
            self._changed.set()

        self._busy[worker] = asyncio.create_task(self._collect(round, task, worker, future))
        self._busy[worker].add_done_callback(ended)

    async def _collect(self, round: Round, task: int, worker: str, future: Any) -> None:
        if error := await future.exception():
            raise error if isinstance(error, Exception) else RuntimeError(repr(error))
        delay, reply = round.delays[task], await self._fetch(round, future.key, worker)
        if reply is not None or not isinstance(self._last_error, FetchError):
            self._errors.clear()
        self.recent_times.append(max(round.clock(), delay))
        if delay == math.inf:
            round.failed += 1
        elif reply is not None and delay <= round.deadline:
            wait = max(0.0, delay - round.clock())
            asyncio.get_running_loop().call_later(wait, self._deliver, round, task, reply)

    async def _fetch(self, round: Round, key: Any, worker: str) -> np.ndarray | None:
        """The reply, or None if it is too late. `Client.gather` would let one slow worker block the rest."""
        from distributed.worker import get_data_from_worker

        while round.open:
            try:
                if self.client.direct_to_workers:
                    response: Any = await get_data_from_worker(self.client.rpc, [key], worker)
                else:
                    response = await self.client.scheduler.gather(keys=[key])
            except Exception as error:
                raise FetchError(f"the reply of {worker} could not be fetched: {error!r}") from error
            if key in response.get("data", ()):
                return response["data"][key]
            if response["status"] != "busy":
                raise FetchError(f"the reply of {worker} could not be fetched: it is lost, or out of reach")
            await asyncio.sleep(_RETRY)
        return None

    def _deliver(self, round: Round, task: int, reply: np.ndarray) -> None:
        if round.open:
            round.replies[task], round.times[task] = reply, round.clock()
            try:
                round.open = not round.enough(sorted(round.replies))
            except Exception as error:  # the event loop would swallow it
                round.open, round.scheme_error = False, error
            self._changed.set()

    def _check_errors(self, round: Round) -> None:
        if round.scheme_error:
            raise round.scheme_error
        # Under a short deadline the errors may come late, spread over several rounds.
        everywhere = self._errors.total() >= len(round.tasks) and self._errors.keys() >= set(self._workers)
        if not round.replies and (len(round.raised_on) == len(round.tasks) or everywhere):
            self._errors.clear()
            unreachable = isinstance(self._last_error, FetchError)
            raise ClusterError(
                f"every task failed on the Dask workers, the last with {self._last_error!r}; check "
                + (
                    "any firewall, and direct_to_workers"
                    if unreachable
                    else "their devices, memory and packages"
                )
            ) from self._last_error

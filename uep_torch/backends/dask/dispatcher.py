"""Getting a product's tasks to workers and their replies back. All of it runs on the client's event loop.

Dask cannot interrupt a running task, and forgets one that is cancelled, so it would pile new work on a slow
worker. Tasks therefore wait here, and a worker gets one only when its last one has ended. Each is pinned to
its worker, which rules out stealing and retries elsewhere. A late task runs out, and is never fetched.
"""

from __future__ import annotations

import asyncio
import collections
import contextlib
import dataclasses
import itertools
import math
import operator
import random
import time
import uuid
from collections.abc import Callable, Coroutine
from typing import Any

import numpy as np

from ..base import ClusterError
from . import housekeeping

#: Seconds between looks at the list of workers. Dask leaves a dead worker's pinned task pending for ever.
POLL = 0.2
Multiply = Callable[[np.ndarray, np.ndarray], np.ndarray]


def _task_function(device: str | None) -> Multiply:
    """Workers need no uep-torch, and torch only for a device: a local function is pickled by value."""
    if device in (None, "cpu"):
        return operator.matmul

    def multiply(left: np.ndarray, right: np.ndarray) -> np.ndarray:
        import torch

        return (torch.tensor(left, device=device) @ torch.tensor(right, device=device)).cpu().numpy()

    multiply.__module__ = "__main__"  # or the scheduler would import this package to look for it
    return multiply


@dataclasses.dataclass
class Round:
    """One product's tasks, and what became of them. A reply can only ever reach its own round."""

    tasks: dict[int, tuple[np.ndarray, np.ndarray]]
    device: str | None
    delays: list[float]  # no reply counts sooner than this after the start
    start: float
    deadline: float
    enough: Callable[[list[int]], bool]
    replies: dict[int, np.ndarray] = dataclasses.field(default_factory=dict)
    times: dict[int, float] = dataclasses.field(default_factory=dict)
    failed: int = 0
    raised_on: list[str] = dataclasses.field(default_factory=list)
    used: collections.Counter[str] = dataclasses.field(default_factory=collections.Counter)
    waited: float = 0.0
    open: bool = True

    def clock(self) -> float:
        return time.monotonic() - self.start


class Dispatcher:
    def __init__(self, client: Any, timeout: float) -> None:
        self.client, self.timeout = client, timeout
        #: When recent tasks ended, late ones included, from the start of their rounds.
        self.recent_times: collections.deque[float] = collections.deque(maxlen=256)
        self._group = f"uep-{uuid.uuid4().hex}"
        self._keys = zip(itertools.repeat(self._group), itertools.count())
        self._unswept = 0
        self._anchor: Any = None
        self._shuffle = random.Random().shuffle
        self._turn, self._changed = asyncio.Lock(), asyncio.Event()
        self._busy: dict[str, asyncio.Task[None]] = {}
        self._workers: list[str] = []
        self._listing: asyncio.Task[None] | None = None
        self._asked = self._heard = -math.inf
        self._lost: Exception | None = None
        self._errors: collections.Counter[str] = collections.Counter()  # by worker, since the last success
        self._last_error: BaseException | None = None

    def wait_until_ready(self) -> None:
        """After a pause the list of workers is stale. Renewing it is no part of a product's time."""
        if not self._workers or time.monotonic() - self._heard > self.timeout / 2:
            self._call(self._find_workers)

    def run(self, round: Round) -> Round:
        self._call(lambda: self._run(round))
        return round

    def _call(self, start: Callable[[], Coroutine[Any, Any, None]]) -> None:
        self._check_scheduler()
        future = asyncio.run_coroutine_threadsafe(start(), self.client.loop.asyncio_loop)
        try:
            while not future.done():
                with contextlib.suppress(TimeoutError):
                    future.exception(1.0)
                if not future.done():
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
            self._asked = time.monotonic()
            self._listing = asyncio.create_task(self._list_workers())

    async def _list_workers(self) -> None:
        try:
            self._workers, self._heard = list(await self.client.nthreads()), time.monotonic()
            for worker in self._busy.keys() - set(self._workers):
                self._busy[worker].cancel()
        except Exception as error:
            self._lost = error
        self._changed.set()
        if self._unswept >= housekeeping.SWEEP_EVERY and not self._lost:
            self._unswept = 0
            await housekeeping.sweep_scheduler(self.client, self._group)
        self._listing = None

    async def _pause(self, seconds: float) -> None:
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(min(seconds, POLL)):
                await self._changed.wait()
        self._changed.clear()

    async def _find_workers(self) -> None:
        began = time.monotonic()
        while not (self._workers and self._heard >= began):
            self._poll()
            if self._heard - began > self.timeout:
                raise ClusterError(f"the Dask cluster has had no workers for {self.timeout:g} s; start some")
            await self._pause(POLL)
        if self._anchor is None:
            # The scheduler keeps a record of every group of keys that empties. This keeps ours from emptying.
            self._anchor = self.client.submit(int, key=next(self._keys), pure=False)

    async def _run(self, round: Round) -> None:
        housekeeping.sweep_client(self.client)
        queue, multiply = list(round.tasks), _task_function(round.device)
        self._shuffle(queue)  # or the same blocks would always go last, and to the same workers
        async with self._turn:
            try:
                while round.clock() < round.deadline and len(round.replies) + round.failed < len(round.tasks):
                    self._poll()
                    if not self._workers:
                        await self._find_workers()
                    if queue and (worker := self._free_worker(round)):
                        self._start(round, multiply, queue.pop(), worker)
                    else:
                        await self._pause(round.deadline - round.clock())
                    if not round.open:
                        break
            finally:
                round.open, round.waited = False, round.clock()
        self._check_errors(round)

    def _free_worker(self, round: Round) -> str | None:
        # A worker that raises is free again at once, and would otherwise fail the whole queue.
        sound = [worker for worker in self._workers if worker not in round.raised_on] or self._workers
        free = [worker for worker in sound if worker not in self._busy]
        return min(free, key=lambda worker: round.used[worker], default=None)

    def _start(self, round: Round, multiply: Multiply, task: int, worker: str) -> None:
        round.used[worker] += 1
        self._unswept += 1
        future = self.client.submit(
            multiply,
            *round.tasks[task],
            key=next(self._keys),
            workers=[worker],
            pure=False,
        )

        def ended(flight: asyncio.Task[None]) -> None:
            if flight.cancelled() or flight.exception():  # the worker left, or its reply could not be fetched
                round.failed += 1
            future.release()
            del self._busy[worker]
            self._changed.set()

        self._busy[worker] = asyncio.create_task(self._collect(round, task, worker, future))
        self._busy[worker].add_done_callback(ended)

    async def _collect(self, round: Round, task: int, worker: str, future: Any) -> None:
        if error := await future.exception():
            self._errors[worker] += 1
            self._last_error = error
            round.raised_on.append(worker)
            round.failed += 1
            return
        self._errors.clear()
        delay = round.delays[task]
        reply = await self._fetch(future, worker) if round.open else None
        self.recent_times.append(max(round.clock(), delay))
        if delay == math.inf:
            round.failed += 1
        elif reply is not None and delay <= round.deadline:
            wait = max(0.0, delay - round.clock())
            asyncio.get_running_loop().call_later(wait, self._deliver, round, task, reply)

    async def _fetch(self, future: Any, worker: str) -> np.ndarray:
        # The client's own gather merges concurrent fetches, so one slow sender would hold up the others.
        if self.client.direct_to_workers:
            from distributed.worker import get_data_from_worker

            response: Any = await get_data_from_worker(self.client.rpc, [future.key], worker)
        else:
            response = await self.client.scheduler.gather(keys=[future.key])
        return response["data"][future.key]  # if the worker lost it, this raises and the task has failed

    def _deliver(self, round: Round, task: int, reply: np.ndarray) -> None:
        if round.open:
            round.replies[task], round.times[task] = reply, round.clock()
            round.open = not round.enough(sorted(round.replies))
            self._changed.set()

    def _check_errors(self, round: Round) -> None:
        # Under a short deadline the errors may come late, spread over several rounds.
        everywhere = self._errors.total() >= len(round.tasks) and self._errors.keys() >= set(self._workers)
        if not round.replies and (len(round.raised_on) == len(round.tasks) or everywhere):
            self._errors.clear()
            raise ClusterError(
                f"every task failed on the Dask workers, the last with {self._last_error!r}; "
                "check their devices, memory and packages"
            ) from self._last_error

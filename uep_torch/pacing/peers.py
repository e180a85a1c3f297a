"""Sharing the ranks' times through the process group's store. It uses no collective, so no rank waits."""

from __future__ import annotations

import itertools
import statistics
import threading
import time
import weakref
from datetime import timedelta
from typing import Any

#: A rank that has posted nothing new in this many exchanges has exited or run out of inputs.
STALE = 20
#: In a larger group a rank reads this many others, evenly spread, so that the store's load grows linearly.
MOST_READ = 32
#: Seconds between exchanges, at least.
INTERVAL = 0.05
_TIMEOUT = timedelta(seconds=5)
_instances = itertools.count()


class Peers:
    """Each exchange runs on a thread of its own, which ends with it."""

    def __init__(self, group: Any) -> None:
        self.rank, size = group.rank(), group.size()
        others = [rank for rank in range(size) if rank != self.rank]
        count = min(len(others), MOST_READ)
        prefix = f"uep_torch/pace{next(_instances)}"  # every rank paces its models in the same order
        self._own_key = f"{prefix}/{self.rank}"
        self._keys = [f"{prefix}/{others[i * len(others) // count]}" for i in range(count)]
        self._group_store, self._store = group.get_group_store(), None
        #: By key: what was last read, and the exchange in which it was new.
        self._heard: dict[str, tuple[bytes, int]] = {}
        self._exchanges, self._last_start = 0, -INTERVAL
        self._times: list[float] = []
        self._posts_since_news = 0
        self._thread: list[threading.Thread] = []
        self.error: Exception | None = None
        #: Waits for an exchange that is under way. It is also called when this is collected, and at exit.
        self.close = weakref.finalize(self, _join, self._thread)

    def post(self, seconds: float) -> None:
        """Start an exchange of this rank's time for the others', unless one is under way or just over."""
        if self.error or time.monotonic() - self._last_start < INTERVAL:
            return
        self._last_start = time.monotonic()
        self._posts_since_news += 1
        if not any(thread.is_alive() for thread in self._thread):
            self._thread[:] = [threading.Thread(target=self._exchange, args=(seconds,), daemon=True)]
            self._thread[0].start()

    def deadline(self, own: float | None) -> float | None:
        """The median rank's time; of two, the quicker's. None if there is no news from any other."""
        times = self._times
        if own is None or not times or self.error or self._posts_since_news > STALE:
            return None
        return statistics.median_low([own, *times])

    def _exchange(self, seconds: float) -> None:
        self._exchanges += 1
        try:
            store: Any = self._store or self._connect()
            store.set(self._own_key, f"{seconds!r} {self._exchanges}")
            posted = [
                key for key in self._keys if key in self._heard or store.check([key])
            ]  # `get` would wait
            for key, value in zip(posted, store.multi_get(posted) if posted else (), strict=True):
                if key not in self._heard or self._heard[key][0] != value:
                    self._heard[key] = (value, self._exchanges)
        except RuntimeError as error:
            self.error = error
            return
        fresh = [value for value, when in self._heard.values() if self._exchanges - when < STALE]
        self._times, self._posts_since_news = [float(value.split()[0]) for value in fresh], 0

    def _connect(self) -> Any:
        """A connection of our own, since a store's client serves one thread at a time."""
        self._store = store = self._group_store.clone()
        store.set_timeout(_TIMEOUT)
        return store


def _join(threads: list[threading.Thread]) -> None:
    for thread in threads:
        if thread is not threading.current_thread():
            thread.join(_TIMEOUT.total_seconds())

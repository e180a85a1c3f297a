"""Exchanging the ranks' times through the process group's store, so that no collective is needed."""

from __future__ import annotations

import collections
import json
import threading
import time
import weakref
from collections.abc import Sequence
from typing import Any, NamedTuple

from ..._support.store import Store
from .summary import Summary
from .timeline import Arrival, Standing, StepTimes

#: In a larger group a rank reads this many others, evenly spread, so that the store's load grows linearly.
MOST_READ = 32
#: Finished steps that a rank posts.
STEPS_POSTED = 8
#: The least number of seconds between two exchanges of finished steps.
INTERVAL = 0.05
_TIMEOUT = 5.0
#: How many paces of this process began with each model's signature in each step, to tell twins apart.
_begun = collections.Counter[tuple[str, int]]()


class Post(NamedTuple):
    """What a rank tells the others.

    Attributes:
        steps: Its latest finished steps, oldest first.
        current: The name of the latest step in which it posted as its backward passes began, or "".
        arrivals: Its `Arrival` in each micro-batch of that step so far.
        pause: How often it has found sampling harmful, and the steps that are left of its pause.
        calls: The forward passes that its last arrival counts. More may join as the backward pass goes on.
        summary: The means of its recent steps, once it has timed one.
    """

    steps: Sequence[StepTimes]
    current: str = ""
    arrivals: Sequence[Arrival] = ()
    pause: tuple[int, int] = (0, 0)
    calls: int = 1
    summary: Summary | None = None


class Peers:
    """Each exchange runs on a thread of its own, so a store that hangs never blocks a step.

    Args:
        signature: Tells this model from others that are paced at the same time.
        began: The number of collectives so far. Twin models that begin in one step have the same.
    """

    def __init__(self, group: Any, signature: str, began: int) -> None:
        others = [rank for rank in range(group.size()) if rank != group.rank()]
        count = min(len(others), MOST_READ)
        _begun[signature, began] += 1
        self._store = Store(group, "keep_pace", f"pace/{signature}/{_begun[signature, began]}", _TIMEOUT)
        self._others = [others[i * len(others) // count] for i in range(count)]
        self._last_start = -INTERVAL
        self._threads: list[threading.Thread] = []
        #: By rank, the latest post that has been read.
        self.heard: dict[int, Post] = {}
        self.error: Exception | None = None
        #: Waits for an exchange that is under way. It is also called when this is collected, and at exit.
        self.close = weakref.finalize(self, _join, self._threads)

    def exchange(self, post: Post, wait: float = 0.0) -> bool:
        """Post, and read the others' posts. Returns whether that was done within `wait` seconds."""
        start = time.monotonic()
        if self.error or (not wait and start - self._last_start < INTERVAL):
            return False
        for thread in self._threads:
            thread.join(wait)
            if thread.is_alive():
                return False
        if not wait:
            self._last_start = start
        self._threads[:] = [thread := threading.Thread(target=self._exchange, args=(post,), daemon=True)]
        thread.start()
        thread.join(max(0.0, start + wait - time.monotonic()))
        return not (thread.is_alive() or self.error)

    def compare_now(self, own: Post, previous: str) -> Standing | None:
        """The latest of `own.arrivals` beside the others' at the same point, if any of them can be read."""
        index, others = len(own.arrivals) - 1, []
        for post in self.heard.values():
            if post.current == own.current and (len(post.arrivals), post.calls) >= (index + 1, own.calls):
                others.append(post.arrivals[index])
            elif post.current in (own.current, previous):  # it is not there yet, so it is no quicker
                others.append(own.arrivals[index])
        return Standing(own.arrivals[index], others) if others else None

    def compare_finished(self, own: Sequence[StepTimes]) -> list[Standing]:
        """Those of this rank's finished steps that others have posted too, oldest first."""
        by_name = collections.defaultdict(list)
        for post in self.heard.values():
            for step in post.steps:
                by_name[step.name].append(step.arrival)
        return [Standing(step.arrival, by_name[step.name]) for step in own if step.name in by_name]

    def _exchange(self, post: Post) -> None:
        try:
            self._store.set({str(self._store.rank): json.dumps(post)})
            # Reading a key that is not there would wait for it.
            posted = [rank for rank in self._others if rank in self.heard or self._store.has(str(rank))]
            texts = self._store.get_each(map(str, posted))
        except RuntimeError as error:
            self.error = error
            return
        self.heard = {rank: _parse(text) for rank, text in zip(posted, texts, strict=True)}


def _parse(text: bytes) -> Post:
    steps, current, arrivals, pause, calls, summary = json.loads(text)
    return Post(
        [StepTimes(*each) for each in steps],
        current,
        [Arrival(*each) for each in arrivals],
        tuple(pause),
        calls,
        summary and Summary(*summary),
    )


def _join(threads: list[threading.Thread]) -> None:
    for thread in threads:
        if thread is not threading.current_thread():
            thread.join(_TIMEOUT)

"""`hand_over=True`: each rank reads its own micro-batches, and a late one posts them for the others."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator
from typing import Any

from .._support.store import Store
from .reading import END, read_together, read_within_step
from .sending import Courier

#: A rank runs this many of its own before it can give any away: its first, and the one in its hand.
ALWAYS_RUNS = 2


class Pool:
    """The micro-batches that late ranks have posted in one step, in numbered slots.

    A rank that is free draws the number of the next slot, and waits until that is filled. Once no rank can
    post any more, the slots after the last micro-batch tell each rank that the step is over.
    """

    COUNTERS = ("furthest", "posted", "closed", "taken")

    def __init__(self, store: Store, courier: Courier, accumulate: int) -> None:
        self._store, self._courier, self._accumulate, self.is_open = store, courier, accumulate, True

    def is_late_at(self, number: int) -> bool:
        """Say that this rank starts this one of its own. Returns whether another rank is beyond it."""
        return int(self._store.set_if("furthest", str(number - 1 or ""), str(number))) > number

    def has_run_all(self) -> None:
        self._store.set({"furthest": str(self._accumulate)})

    def post(self, packed: bytes) -> None:
        self._courier.send(self._store, f"slot {self._store.add('posted')}", packed)

    def close(self) -> None:
        """Say that this rank will post no more."""
        was_open, self.is_open = self.is_open, False
        if was_open and self._store.add("closed") == self._store.ranks:
            first = self._store.add("posted", 0) + 1
            self._courier.send_nothing(self._store, [f"slot {first + k}" for k in range(self._store.ranks)])

    def take(self) -> Any:
        """The next micro-batch that anyone has posted, or `END`."""
        packed = self._courier.receive(self._store, f"slot {self._store.add('taken')}")
        return END if packed is None else self._courier.unpack(packed)


class HandOverStep:
    """One rank's part in a step.

    Args:
        wait: Waits until this rank's device has done its work, so that the host does not run ahead of it.
    """

    COUNTERS: tuple[str, ...] = Pool.COUNTERS

    def __init__(
        self, store: Store, stream: Iterator[Any], accumulate: int, courier: Courier, wait: Callable[[], None]
    ) -> None:
        self._store, self._accumulate, self._courier, self._wait = store, accumulate, courier, wait
        self._unread: Iterator[Any] = itertools.islice(stream, accumulate)
        self._pool, self._in_hand = Pool(store, courier, accumulate), END

    def begin(self) -> bool:
        self._in_hand = next(self._unread, END)
        return self._in_hand is not END and self._store.add("read") > 0

    def own(self) -> list[Any]:
        """Read all of this rank's micro-batches now."""
        batches = [] if self._in_hand is END else read_together(self._in_hand, self._unread)
        self._unread = iter(batches[1:])
        return batches

    def __iter__(self) -> Iterator[Any]:
        if self._store.ranks == 1 or self._accumulate <= ALWAYS_RUNS:
            while self._in_hand is not END:
                yield self._in_hand
                self._in_hand = next(self._unread, END)
            return
        yield from self._run_own()
        self._pool.close()
        while (batch := self._pool.take()) is not END:
            yield batch
            self._wait()

    def _run_own(self) -> Iterator[Any]:
        pool, number = self._pool, 0
        while self._in_hand is not END:
            if number and pool.is_late_at(number) and pool.is_open:
                yield from self._post_the_rest()
                if not self._courier.has_failed:
                    self._wait()
                    return
            else:
                if number >= self._accumulate - ALWAYS_RUNS or self._courier.has_failed:
                    pool.close()  # it would be too late to post before the next one
                yield self._in_hand
                self._in_hand = read_within_step(self._unread)  # first, so that loading overlaps computing
            self._wait()
            number += 1
        pool.has_run_all()

    def _post_the_rest(self) -> Iterator[Any]:
        """Post until none is left or one does not pickle, and yield the one that was in hand."""
        kept, self._in_hand = self._courier.copy(self._in_hand), END  # a loader may refill its buffer
        while not self._courier.has_failed and (batch := read_within_step(self._unread)) is not END:
            if (packed := self._courier.pack(batch)) is None:
                self._in_hand = batch
            else:
                self._pool.post(packed)
        self._pool.close()
        yield kept
        if self._in_hand is END:
            self._in_hand = read_within_step(self._unread)

"""`hand_over=False`: ranks share indices or places in a step, and each loads what it has claimed."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Generator, Iterable, Iterator
from typing import Any

import torch
from torch.utils.data import DataLoader

from .._support.parallel import order_of_all_ranks
from .._support.store import Store
from .meeting import until_all_run_out
from .reading import END, load, read_within_step, resuming

#: Yields this rank's micro-batches of each step.
Source = Generator[Iterable[Any], None, None]


def _plain_micro_batches(loader: Any, ranks: int) -> Callable[[int], Any]:
    """Gives the indices of plain DDP's micro-batch n, which is rank n % ranks's number n // ranks."""
    order, size = order_of_all_ranks(loader.sampler) if ranks > 1 else list(loader.sampler), loader.batch_size

    def indices(n: int) -> Any:
        number, rank = divmod(n, ranks)
        return order[number * size * ranks + rank : (number + 1) * size * ranks : ranks] if size else order[n]

    return indices


def from_plain_loader(
    loader: DataLoader, store: Store, accumulate: int, start: int, wait: Callable[[], None]
) -> Source:
    """Each step has the very micro-batches of plain DDP, unless the loader has workers."""
    rank, ranks = store.rank, store.ranks
    indices, total, per_step = _plain_micro_batches(loader, ranks), len(loader) * ranks, accumulate * ranks
    claimed: list[int] = []

    def from_queue() -> Iterator[Any]:
        n = start * per_step + rank
        while n < total:
            yield indices(n)
            n = start * per_step + ranks - 1 + store.add("queue")

    def as_claimed() -> Iterator[Any]:
        while True:
            yield indices(claimed.pop())

    def step(number: int) -> Iterator[Any]:
        first, name = number * per_step, f"{number}/claimed"
        stop, n = min(first + per_step, total), first + rank
        while n < stop:
            claimed.append(n)
            yield next(loaded)
            wait()
            n = first + ranks - 1 + store.add(name)
        if n == stop + ranks - 1:  # every rank has now been refused once
            store.delete(name)

    with resuming(start, torch.device("cpu")):
        loaded = load(loader, from_queue if loader.num_workers else as_claimed)
    if not loader.num_workers:
        yield from map(step, range(start, -(-total // per_step)))
        return
    # Workers prefetch across steps, so ranks draw from one queue, and each reads what it drew as a stream.
    try:
        yield from from_stream(loaded, store, accumulate, wait)
    finally:
        store.leave("left", "queue")


def from_stream(batches: Iterable[Any], store: Store, accumulate: int, wait: Callable[[], None]) -> Source:
    """Each rank reads its own stream, and only once it has claimed a place in the step."""
    stream = itertools.chain(batches)  # which never reads on after a StopIteration
    return until_all_run_out(lambda keys: _ClaimingStep(keys, stream, accumulate * store.ranks, wait), store)


class _ClaimingStep:
    """A rank whose stream has run out gives its place back, so that only the last step is short.

    Each rank has one place from the start. The counter "claimed" has the other places, and "read" those that
    were filled.
    """

    COUNTERS: tuple[str, ...] = ("claimed",)

    def __init__(self, store: Store, stream: Iterator[Any], places: int, wait: Callable[[], None]) -> None:
        self._store, self._stream, self._places, self._wait, self._batch = store, stream, places, wait, END

    def begin(self) -> bool:
        return self._hold(next(self._stream, END))

    def __iter__(self) -> Iterator[Any]:
        while self._batch is not END:
            yield self._batch
            self._batch = END
            self._wait()
            if self._store.poll(self._claim):
                self._hold(read_within_step(self._stream))

    def _hold(self, batch: Any) -> bool:
        self._batch = batch
        self._store.add(*(("claimed", -1) if batch is END else ("read", 1)))
        return batch is not END

    def _claim(self) -> bool | None:
        """None while all places are claimed, but one may yet be given back."""
        if self._store.add("claimed") + self._store.ranks <= self._places:
            return True
        self._store.add("claimed", -1)
        return False if self._store.add("read", 0) == self._places else None

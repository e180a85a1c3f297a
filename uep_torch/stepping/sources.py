"""Where a rank's micro-batches come from, and how it claims one more within a step."""

from __future__ import annotations

import itertools
import weakref
from collections.abc import Callable, Iterable, Iterator
from typing import Any

from torch.utils.data import DataLoader, DistributedSampler

from ..parallel import loader_options, order_of_all_ranks
from .counters import Counters

_END = object()
#: The counters of a step in which ranks read their own streams.
_COUNTERS = ("claimed", "read", "empty", "left")
#: Yields one iterator for each step, of this rank's micro-batches in it.
Source = Iterator[Iterator[Any]]


def is_shared(batches: Any) -> bool:
    """Whether every rank can load any rank's micro-batches. A subclass may draw in its own way."""
    return type(batches) is DataLoader and type(batches.sampler) is DistributedSampler


class _Indices:
    """A sampler that gives what `draw` yields. That is set before each epoch."""

    draw: Callable[[], Iterator[Any]]

    def __iter__(self) -> Iterator[Any]:
        yield from self.draw()


#: Kept from epoch to epoch, so that persistent workers persist.
_twins = weakref.WeakKeyDictionary[DataLoader, tuple[DataLoader, _Indices]]()


def _load(loader: DataLoader, draw: Callable[[], Iterator[Any]]) -> Iterator[Any]:
    """What the loader would give for these indices. It asks for them only as it fetches."""
    if (twin := _twins.get(loader)) is None:
        indices = _Indices()
        how: Any = (
            {"batch_sampler": indices} if loader.batch_size else {"sampler": indices, "batch_size": None}
        )
        twin = DataLoader(loader.dataset, **how, **loader_options(loader)), indices
        if loader.persistent_workers:
            _twins[loader] = twin
    twin[1].draw = draw
    return iter(twin[0])


def _plain_micro_batches(loader: Any, ranks: int) -> Callable[[int], Any]:
    """Gives the indices of plain DDP's micro-batch n, which is rank n % ranks's number n // ranks."""
    order, size = order_of_all_ranks(loader.sampler) if ranks > 1 else list(loader.sampler), loader.batch_size

    def indices(n: int) -> Any:
        number, rank = divmod(n, ranks)
        return order[number * size * ranks + rank : (number + 1) * size * ranks : ranks] if size else order[n]

    return indices


def from_shared_loader(
    loader: DataLoader, counters: Counters, rank: int, accumulate: int, start: int
) -> Source:
    """Each step has the very micro-batches of plain DDP, unless the loader has workers."""
    ranks = counters.ranks
    indices, total, per_step = _plain_micro_batches(loader, ranks), len(loader) * ranks, accumulate * ranks
    if loader.num_workers:
        # Workers prefetch across steps, so ranks draw from one queue, and each reads what it drew as a
        # stream.
        first = start * per_step
        drawn = itertools.chain(
            [first + rank], (first + ranks - 1 + counters.add("queue") for _ in itertools.count())
        )
        own = itertools.takewhile(lambda n: n < total, drawn)
        yield from from_stream(_load(loader, lambda: map(indices, own)), counters, accumulate)
        return
    claimed: list[int] = []
    loaded = _load(loader, lambda: (indices(claimed.pop()) for _ in itertools.count()))

    def step(number: int) -> Iterator[Any]:
        first, name = number * per_step, f"{number}/claimed"
        stop, n = min(first + per_step, total), first + rank
        while n < stop:
            claimed.append(n)
            yield next(loaded)
            n = first + ranks - 1 + counters.add(name)
        if n == stop + ranks - 1:  # every rank has now been refused once
            counters.delete(name)

    yield from map(step, range(start, -(-total // per_step)))


def from_stream(batches: Iterable[Any], counters: Counters, accumulate: int) -> Source:
    """Each rank reads its own stream, and only once it has claimed a place in the step."""
    stream = iter(batches)
    for number in itertools.count():
        step = _StreamStep(stream, counters, number, accumulate * counters.ranks)
        if not step.begin():
            return
        yield step.micro_batches()


class _StreamStep:
    """A rank whose stream has run out gives its place back, so that only the last step is short.

    Each rank has one place from the start. `claimed` counts the others, and `read` the places that were
    filled.
    """

    def __init__(self, stream: Iterator[Any], counters: Counters, number: int, places: int) -> None:
        self._stream, self._counters, self._places = stream, counters, places
        self._claimed, self._read, self._empty, self._left = (f"{number}/{name}" for name in _COUNTERS)
        self._batch: Any = _END

    def begin(self) -> bool:
        """Read this rank's first micro-batch. Returns whether any rank has one."""
        if self._fetch():
            return True
        self._counters.add(self._empty)
        if not (exists := self._counters.poll(self._another_has_one)):
            self._leave()
        return exists

    def micro_batches(self) -> Iterator[Any]:
        while self._batch is not _END:
            yield self._batch
            self._batch = _END
            if self._counters.poll(self._claim):
                self._fetch()
        self._leave()

    def _fetch(self) -> bool:
        self._batch = next(self._stream, _END)
        self._counters.add(*((self._claimed, -1) if self._batch is _END else (self._read, 1)))
        return self._batch is not _END

    def _another_has_one(self) -> bool | None:
        if self._counters.add(self._read, 0):
            return True
        return False if self._counters.add(self._empty, 0) == self._counters.ranks else None

    def _claim(self) -> bool | None:
        """None while all places are claimed, but one may yet be given back."""
        if self._counters.add(self._claimed) + self._counters.ranks <= self._places:
            return True
        self._counters.add(self._claimed, -1)
        return False if self._counters.add(self._read, 0) == self._places else None

    def _leave(self) -> None:
        self._counters.leave(self._left, self._claimed, self._read, self._empty)

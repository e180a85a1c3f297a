"""The rule by which a training pass gets one of the loader's batches.

A pass takes the oldest batch that has been fetched and not used, or else the last one again. The batch's size
must then show in the inputs. Sizes only check the match, and never search for another. That check is enough:
if the sizes agree on every rank, so do the weights, and a rank that raises stops the whole step.
"""

from __future__ import annotations

import collections
import operator
import weakref
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from ..._support.nested import tensors_in

#: Steps in a row that leave batches unused, after which the loader is taken to have been sharded again.
_SKIPPING_STEPS = 2


@dataclass(eq=False)
class Epoch:
    """One iteration over a loader.

    Attributes:
        batches: The loader's batch sampler.
        number: How many of its iterations were trained on before this one.
        shuffle: The sampler's epoch, as `set_epoch` gave it.
        ended: Its iterator is exhausted, or has been dropped.
        abandoned: It was dropped before its end, as after a peek at the first batch.
        used: A backward pass has used one of its batches.
        trained: So has a step that ended in an all-reduce.
    """

    batches: Any = None
    number: int = 0
    shuffle: int = 0
    ended: bool = False
    abandoned: bool = False
    used: bool = False
    trained: bool = False


@dataclass(eq=False)
class RankBatch:
    """One rank's part of a global batch.

    Attributes:
        size: Its examples.
        work: Its padded tokens if lengths are known, and otherwise its examples.
        weight: The factor on its gradient, which makes the ranks' average that of the global batch.
        is_plain: Every rank has just the examples that plain DDP would have given it.
        version: That of the plan by which it was split.
        content: Its first tensor, or the loaded object, once the loader has delivered it.
        ahead: Set if another loader, built around our batch sampler, fetches it: how far that one prefetches.
    """

    size: int
    work: float
    weight: float
    epoch: Epoch
    is_plain: bool = True
    version: int = 0
    content: weakref.ref[Any] | None = None
    ahead: int | None = None

    @property
    def is_held(self) -> bool:
        """Whether the loop may still have it. It does not if it skipped it, or copied it to a device."""
        return self.content is None or self.content() is not None


class Matcher:
    """Holds the batches that have been fetched and not yet used."""

    def __init__(self) -> None:
        self.last: RankBatch | None = None
        self.any_uneven = False
        self._waiting: collections.deque[RankBatch] = collections.deque(maxlen=4096)
        #: Where in the inputs the size of every batch so far has shown. See `_sizes`.
        self._dimensions: set[int | str] = {0, 1, "list"}
        #: For each tensor among the inputs, whether every batch's size has shown in it.
        self._followed: list[bool] = []
        self._pass_is_open, self._skipping_steps = False, 0

    def add(self, batch: RankBatch) -> None:
        self._waiting.append(batch)
        self.any_uneven |= not batch.is_plain
        self._pass_is_open = False

    def backward_ran(self) -> None:
        self._pass_is_open = False

    def match(self, inputs: Any, *, check: bool) -> tuple[RankBatch | None, bool]:
        """The batch of a forward pass, or None if none has been fetched; and whether its size shows."""
        if self._skipping_steps >= _SKIPPING_STEPS:
            raise RuntimeError(
                "the loader from pace.balance has been sharded again, so most of its batches are skipped. "
                "It is already this rank's own: do not pass it to accelerator.prepare"
            )
        if (batch := self._given(inputs) or self._next()) is None:
            return None, True
        if check and not self._size_shows(batch, inputs):
            return batch, False
        while batch is not self.last:
            self.last = self._waiting.popleft()
        self._pass_is_open = True
        return batch, True

    def step_ended(self) -> None:
        """Forget the batches that another loader has skipped, as Hugging Face's does to resume."""
        ahead = self._waiting[-1].ahead if self._waiting else None
        skipped = 0 if ahead is None else max(0, len(self._waiting) - ahead)
        self._skipping_steps = self._skipping_steps + 1 if skipped else 0
        for _ in range(skipped):
            self._waiting.popleft()

    def _size_shows(self, batch: RankBatch, inputs: Any) -> bool:
        shown = {where for where, size in _sizes(inputs) if size == batch.size} & self._dimensions
        # Another dimension may have been as large as the batches so far. If one of the two changes while the
        # batch size stays, the loop may really be at an uneven batch.
        is_unclear = shown != self._dimensions and self.last is not None and batch.size == self.last.size
        # An input that stops following the batch's size may be another loader's, which needs no weight.
        follows = [batch.size in _first_sizes(each) for each in tensors_in(inputs)]
        is_alike = len(follows) == len(self._followed)
        has_left = is_alike and any(map(operator.gt, self._followed, follows))
        if not shown or ((is_unclear or has_left) and self.any_uneven):
            return False
        self._dimensions = shown
        self._followed = list(map(operator.and_, self._followed, follows)) if is_alike else follows
        return True

    def _given(self, inputs: Any) -> RankBatch | None:
        """The batch whose very tensor is an input. Then no rule is needed."""
        given = {id(each) for each in tensors_in(inputs)}
        batches = (each for each in (self.last, *self._waiting) if each and each.content)
        return next((each for each in batches if each.content and id(each.content()) in given), None)

    def _next(self) -> RankBatch | None:
        waiting = self._waiting
        if self._pass_is_open or not waiting:  # the first: nothing was fetched since the last forward pass
            return self.last
        newest = waiting[-1].epoch
        kept = [each for each in waiting if each.epoch is newest or not _is_left_over(each, newest)]
        # A prefetcher frees one batch by copying it. More than that were skipped, as to resume.
        skipped = next((at for at, each in enumerate(kept) if each.is_held), len(kept) - 1)
        waiting.clear()
        waiting.extend(kept[skipped:] if skipped > 1 and not kept[0].epoch.used else kept)
        return waiting[0]


def _is_left_over(batch: RankBatch, newest: Epoch) -> bool:
    """Whether a batch of an earlier iteration was only peeked at or evaluated on, or was left behind."""
    epoch = batch.epoch
    if epoch.ended:
        return epoch.abandoned or not (epoch.used and batch.is_held)
    return epoch.batches is newest.batches


def _first_sizes(tensor: Tensor) -> list[int]:
    return [tensor.size(dim) for dim in range(1 if tensor.is_nested else min(2, tensor.dim()))]


def _sizes(inputs: Any) -> Iterator[tuple[int | str, int]]:
    """The first two dimensions of each tensor, and the length of each list, among a model's arguments."""
    for tensor in tensors_in(inputs):
        yield from enumerate(_first_sizes(tensor))
    pending = [each for part in inputs for each in (part.values() if isinstance(part, Mapping) else part)]
    for value in pending:
        if isinstance(value, Mapping):
            pending += value.values()
        elif isinstance(value, list | tuple):
            yield "list", len(value)
            pending += [each for each in value[:8] if isinstance(each, list | tuple | Mapping)]

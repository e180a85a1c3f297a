"""Batches of a task's examples. They are loaded as they are needed, so random transforms stay random."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.utils.data import default_collate

from ..._support.nested import moved
from ..errors import UserError
from ..settings import Settings
from ..tasks import TASKS, blaming, fault
from .base import Dataset, Images

_PIXELS_AT_ONCE = 1 << 18


class Examples(NamedTuple):
    """One batch."""

    inputs: Any
    targets: Any
    size: int


class Split:
    """Some of the examples of a data set. `name` is `training`, `validation` or `test`."""

    def __init__(self, name: str, settings: Settings, source: Any, indices: Tensor | range) -> None:
        self.name, self.task, self.device = name, settings.task, settings.device
        self.source, self.indices = source, indices
        if isinstance(source, Images):  # small enough to stay on the device
            self.source = Images(source.images.to(self.device), source.labels.to(self.device))

    def shuffled(self) -> Tensor:
        order = torch.randperm(len(self.indices))
        return self.indices[order] if isinstance(self.indices, Tensor) else order + self.indices.start

    def in_order(self, batch_size: int) -> Iterator[Examples]:
        """All examples. Of a user's data, only batches of the training's size are known to fit in memory."""
        is_ours = isinstance(self.source, Images)
        size = _PIXELS_AT_ONCE // self.source.images[0].numel() if is_ours else batch_size
        return (self.batch(self.indices[at : at + size]) for at in range(0, len(self.indices), size))

    def batch(self, indices: Tensor | range) -> Examples:
        if isinstance(self.source, Images):
            return Examples(*self.source[indices], len(indices))
        with blaming(self.task, "data", "returned a data set that raised"):
            examples = [self.source[index] for index in map(int, indices)]
        batch = self._collated(examples)
        with blaming(self.task, "data", f"returned examples that cannot be moved to {self.device}, with"):
            inputs, targets = batch if self.device == "cpu" else moved(batch, self.device)
        return Examples(inputs, targets, len(indices))

    def _collated(self, examples: list[Any]) -> Any:
        if collate := TASKS[self.task].collate:
            with blaming(self.task, "collate"):
                batch = collate(examples)
            if not _is_pair(batch):
                given = (
                    f"{len(batch)} things" if isinstance(batch, tuple | list) else f"a {type(batch).__name__}"
                )
                remedy = "to pass several inputs, put them in one tuple or dictionary"
                raise fault(self.task, "collate", f"must return (inputs, targets), not {given}; {remedy}")
            return batch
        if not all(map(_is_pair, examples)):
            raise fault(
                self.task,
                "data",
                "must return data sets whose examples are (input, target) pairs, unless you give collate",
            )
        with blaming(
            self.task,
            "data",
            "returned examples that cannot be stacked into a batch without a collate of your own, with",
        ):
            return default_collate(examples)


def _is_pair(value: Any) -> bool:
    return isinstance(value, tuple | list) and len(value) == 2


def splits_of(settings: Settings, dataset: Dataset, *, at_random: bool) -> tuple[Split, Split, Split]:
    """What a run trains on, what it evaluates as it goes, and its test set.

    Args:
        at_random: Hold out a random set, which is the same for every run, and not the last examples.
    """
    train, test = dataset.anew() if dataset.anew else (dataset.train, dataset.test)
    if (kept := len(train) - settings.validation) < settings.batch_size:
        raise UserError(
            f"{max(kept, 0)} training examples do not fill a batch of {settings.batch_size}; lower "
            "--batch-size or --validation"
        )
    parts: Any = range(kept), range(kept, len(train))
    if at_random and settings.validation:
        order = torch.randperm(len(train), generator=torch.Generator().manual_seed(0))
        parts = order[:kept].sort().values, order[kept:].sort().values
    training, tested = (
        Split("training", settings, train, parts[0]),
        Split("test", settings, test, range(len(test))),
    )
    return (
        training,
        Split("validation", settings, training.source, parts[1]) if settings.validation else tested,
        tested,
    )

"""Batches of a task's examples. They are loaded as they are needed, so random transforms stay random."""

from __future__ import annotations

from typing import Any, NamedTuple

from torch import Tensor
from torch.utils.data import default_collate

from ..._support.nested import moved
from ..tasks import TASKS, blaming, fault
from .base import Images

_PIXELS_AT_ONCE = 1 << 18


class Examples(NamedTuple):
    """One batch."""

    inputs: Any
    targets: Any
    size: int


class Split:
    """A range of the examples of a data set.

    Attributes:
        at_once: How many examples to evaluate together, or None if only the batch size is known to fit.
    """

    def __init__(self, task: str, source: Any, indices: range, device: str) -> None:
        self.task, self.source, self.indices, self.device, self.at_once = task, source, indices, device, None
        if isinstance(source, Images):  # small enough to stay on the device
            self.source = Images(source.images.to(device), source.labels.to(device))
            self.at_once = _PIXELS_AT_ONCE // source.images[0].numel()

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
                raise fault(
                    self.task, "collate", f"must return (inputs, targets), not a {type(batch).__name__}"
                )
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

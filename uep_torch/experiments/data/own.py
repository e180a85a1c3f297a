"""The data of a user's task. Examples are loaded as they are needed, so random transforms stay random."""

from __future__ import annotations

import dataclasses
from typing import Any

import torch
from torch import Tensor
from torch.utils.data import IterableDataset, default_collate

from ...tasks import OWN_TASKS
from ...torch_internals import map_tensors
from ..own_tasks import blaming, fault, seed_all
from .base import Dataset, Split


@dataclasses.dataclass(frozen=True)
class OwnSplit:
    """Some examples of a user's data set, by their indices. It has the methods of `Split`."""

    task: str
    source: Any
    indices: Tensor
    device: str = "cpu"

    @property
    def size(self) -> int:
        return len(self.indices)

    def part(self, index: slice | Tensor) -> OwnSplit:
        return dataclasses.replace(
            self, indices=self.indices[index.cpu() if isinstance(index, Tensor) else index]
        )

    def to(self, device: str) -> OwnSplit:
        return dataclasses.replace(self, device=device)

    def loaded(self) -> Split:
        with blaming(self.task, "data", "returned a data set that raised"):
            examples = [self.source[index] for index in self.indices.tolist()]
        if not all(isinstance(each, tuple | list) and len(each) == 2 for each in examples):
            raise fault(self.task, "data", "must return data sets whose examples are (input, target) pairs")
        with blaming(self.task, "data", "returned examples that cannot be stacked into a batch, with"):
            return Split(*map_tensors(lambda each: each.to(self.device), default_collate(examples)))


def load(task: str) -> Dataset:
    with blaming(task, "data"), torch.random.fork_rng([]):
        seed_all(0)
        found = OWN_TASKS[task].data()
    if not (isinstance(found, tuple | list) and len(found) == 2):
        raise fault(task, "data", f"must return a training and a test data set, not a {type(found).__name__}")
    for each in found:
        if isinstance(each, IterableDataset) or not (
            hasattr(each, "__getitem__") and hasattr(each, "__len__")
        ):
            raise fault(
                task, "data", f"must return data sets with an index and a length, not a {type(each).__name__}"
            )
        if not len(each):
            raise fault(task, "data", "returned an empty data set")
    train, test = (OwnSplit(task, each, torch.arange(len(each))) for each in found)
    return Dataset(task, train, test, train.size)

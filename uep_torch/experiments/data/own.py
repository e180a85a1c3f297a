"""The data of a user's task, and the checksum by which a run knows it."""

from __future__ import annotations

import functools
import pickle
import zlib
from collections.abc import Iterable
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import IterableDataset

from ..._support.generators import generators_kept, seed_all
from ..._support.progress import if_slow
from ..errors import UserError
from ..tasks import TASKS, blaming, fault
from .base import UNCHECKED, Dataset

#: This many examples of each set are read a second time, and once more by each run.
_READ_AGAIN = 32


def load(task: str) -> Dataset:
    """The lengths and the checksum of the data. Each run makes the sets anew, since they may have state."""
    sets = _sets(task)
    first = _checksum(task, sets, _READ_AGAIN)
    is_checked = first != UNCHECKED and first == _checksum(task, sets, _READ_AGAIN)
    return Dataset(
        task,
        range(len(sets[0])),
        range(len(sets[1])),
        len(sets[0]),
        anew=functools.partial(_same_sets, task, first if is_checked else None),
        checksum=_checksum(task, sets) if is_checked else UNCHECKED,
    )


def _same_sets(task: str, first: str | None) -> tuple[Any, Any]:
    sets = _sets(task)
    if first and first != _checksum(task, sets, _READ_AGAIN):
        raise UserError(
            f"the data of {task} is not what this command first read. If you have changed it, run the "
            "command again. Otherwise have data() draw from the global generators, or seed its own"
        )
    return sets


def _checksum(task: str, sets: Iterable[Any], most: int | None = None) -> str:
    """That of the sets' lengths and their examples, or of the first `most` of each."""
    summer = _Summer()
    with generators_kept():
        for source in sets:
            seed_all(0)  # so that random transforms draw the same at each reading
            summer.dump(len(source))
            for at in if_slow(range(len(source))[:most], "reading the data for its checksum"):
                with blaming(task, "data", "returned a data set that raised"):
                    example = source[at]
                try:
                    summer.dump(example)
                except Exception:  # a class's own pickling may raise anything
                    return UNCHECKED
    return f"checksum {summer.total:08x}"


class _Summer(pickle.Pickler):
    """Sums all that pickling would write of a value, with each tensor as its values alone."""

    def __init__(self) -> None:
        super().__init__(self, 4)
        self.total, self.fast = 0, True  # with no memo, equal values give equal bytes

    def write(self, some: Any) -> None:
        self.total = zlib.crc32(some, self.total)

    def persistent_id(self, value: Any) -> Any:
        if isinstance(value, np.ndarray) and not value.dtype.hasobject:
            return value.dtype.str, value.shape, zlib.crc32(value.tobytes())
        if isinstance(value, set | frozenset):  # their order differs between processes
            return sorted(map(repr, value))
        if not isinstance(value, Tensor):
            return None
        if value.is_nested:
            return value.unbind()
        if value.layout is not torch.strided:
            entries = value.to_sparse().coalesce()
            return tuple(value.shape), entries.indices(), entries.values()
        array = (value.float() if value.dtype == torch.bfloat16 else value).numpy(force=True)
        return self.persistent_id(array)


def _sets(task: str) -> tuple[Any, Any]:
    with blaming(task, "data"), generators_kept():
        seed_all(0)
        found = TASKS[task].data()  # type: ignore[misc]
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
    return found[0], found[1]

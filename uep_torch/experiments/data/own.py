"""The data of a user's task, and the sample by which a run knows it."""

from __future__ import annotations

import functools
import zlib
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import IterableDataset

from ..._support.nested import leaves
from ..errors import UserError
from ..tasks import TASKS, blaming, fault, seed_all
from .base import Dataset
from .split import Examples, Split

#: The sample has this many places in each set. In training data, each has a neighbour up to `NEAR` away.
PLACES, NEAR = 128, 8
_GOLDEN = (5**0.5 - 1) / 2


def load(task: str) -> Dataset:
    """What a sample tells of the data. Each run makes the sets anew, since they may have state."""
    train, test = _sets(task)
    places = _places(len(train))
    places = sorted({*places, *(min(at + 1 + n % NEAR, len(train) - 1) for n, at in enumerate(places))})
    first, again = (_read(task, train, places) + _read(task, test, _places(len(test))) for _ in range(2))
    # What differs between two readings is drawn by a generator of the data's own, and has no checksum.
    sums = [[_checksum([each[part] for each in reading]) for reading in (first, again)] for part in (0, 1)]
    checksum = _checksum([len(test), *(one for one, other in sums if one == other)])
    targets = [each.targets for each in first[: len(places)]]
    are_numbers = len(targets) == len(places) and all(
        isinstance(each, Tensor) and each.numel() == 1 for each in targets
    )
    return Dataset(
        task,
        range(len(train)),
        range(len(test)),
        len(train),
        anew=functools.partial(_sets, task),
        checksum=f"checksum {checksum:08x}",
        targets={at: each.real.item() for at, each in zip(places, targets, strict=True)}
        if are_numbers
        else None,
    )


def _places(count: int) -> list[int]:
    """Indices that are spread evenly but have no period, which the data might share."""
    return list(range(count)) if count <= PLACES else [int(n * _GOLDEN % 1 * count) for n in range(PLACES)]


def _read(task: str, source: Any, places: list[int]) -> list[Examples]:
    split = Split(task, source, range(len(source)), "cpu")
    with torch.random.fork_rng([]):
        seed_all(0)
        try:
            return [split.batch(range(at, at + 1)) for at in places]
        except UserError:  # it may need larger batches; if it is broken, the first whole batch says so
            return []


def _checksum(values: Any) -> int:
    """Numbers are rounded first, since their last bits differ between CPUs. Unknown objects are left out."""
    found = 0
    for leaf in leaves(values):
        if isinstance(leaf, float) or (
            isinstance(leaf, np.ndarray | np.generic) and leaf.dtype.kind in "biufc"
        ):
            leaf = torch.tensor(np.array(leaf, dtype=complex if np.iscomplexobj(leaf) else float))
        if isinstance(leaf, Tensor):
            for part in leaf.unbind() if leaf.is_nested else [leaf]:
                found = zlib.crc32(_rounded(part.detach().cpu()).numpy().tobytes(), found)
        elif isinstance(leaf, str | bytes | int):
            found = zlib.crc32(repr(leaf).encode(), found)
    return found


def _rounded(tensor: Tensor) -> Tensor:
    if tensor.layout is not torch.strided:
        entries = tensor.to_sparse().coalesce()
        return torch.cat(
            [entries.indices().flatten().double(), _rounded(entries.values()).flatten().double()]
        )
    tensor = torch.view_as_real(tensor.resolve_conj()) if tensor.is_complex() else tensor
    return tensor.bfloat16().float() if tensor.is_floating_point() else tensor


def _sets(task: str) -> tuple[Any, Any]:
    with blaming(task, "data"), torch.random.fork_rng([]):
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

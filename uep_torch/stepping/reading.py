"""Reading a rank's own iterable: opening it at a step, and reading several micro-batches at once."""

from __future__ import annotations

import contextlib
import inspect
import itertools
import weakref
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np
import torch
from torch.utils import data
from torch.utils.data import DataLoader, DistributedSampler

from .._support import torch_internals
from .._support.generators import generators_kept
from .._support.nested import leaves
from .._support.parallel import loader_options
from .guards import no_collective

#: Stands for the next item of an iterable that has run out.
END = object()
_DRAWS = tuple(
    each.__iter__ for each in (data.RandomSampler, data.SubsetRandomSampler, data.WeightedRandomSampler)
)


def is_plain(batches: Any) -> bool:
    """Whether we know the indices of every rank's micro-batches. A subclass may draw in its own way."""
    return type(batches) is DataLoader and type(batches.sampler) is DistributedSampler


def read_within_step(stream: Iterator[Any]) -> Any:
    """The next item or `END`, at a point which the ranks reach at different times."""
    with no_collective(
        "the loader of uep.steps uses a collective on every read, so the ranks would hang. Pass "
        "hand_over=True and ask for step.own before the inner loop, or under accelerate set "
        "dispatch_batches=False"
    ):
        return next(stream, END)


class _Indices:
    """A sampler that gives what `draw` yields. That is set before each epoch."""

    draw: Callable[[], Iterator[Any]]

    def __iter__(self) -> Iterator[Any]:
        yield from self.draw()


#: Kept from epoch to epoch, so that persistent workers persist.
_twins = weakref.WeakKeyDictionary[DataLoader, tuple[DataLoader, _Indices]]()


def load(loader: DataLoader, draw: Callable[[], Iterator[Any]]) -> Iterator[Any]:
    """What a plain loader would give for these indices. It asks for them only as it fetches."""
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


def resuming(start: int, device: torch.device) -> contextlib.AbstractContextManager[None]:
    """With a `start`, undo the block's draws from the global generators, which the user has just restored."""
    return generators_kept(device) if start else contextlib.nullcontext()


def open_after(batches: Any, count: int) -> tuple[Iterator[Any], int]:
    """An iterator that has skipped up to `count` items, and how many it did skip. It ends for good."""
    if is_plain(batches) and (count or batches in _twins):
        indices = batches.batch_sampler if batches.batch_size else batches.sampler
        return load(batches, lambda: itertools.islice(indices, count, None)), min(count, len(batches))
    stream = itertools.chain(batches)  # which never reads on after a StopIteration
    return stream, sum(1 for _ in itertools.islice(stream, count))


def require_replay(batches: Any) -> None:
    """Refuse a loader whose order comes from a generator that the user cannot have set back."""
    if not getattr(batches, "in_order", True) and getattr(batches, "num_workers", 0) > 1:
        raise ValueError("start needs a loader that repeats its order; leave its in_order at True")
    accelerates = getattr(batches, "synchronized_generator", None)
    for sampler in _samplers_in(batches):
        if getattr(type(sampler), "__iter__", None) not in _DRAWS:
            continue
        if sampler.generator is None or (sampler.generator is accelerates and batches.generator is None):
            raise ValueError(
                f"start needs a loader that repeats its order, but this one has a {type(sampler).__name__} "
                "with no generator of its own. Use a DistributedSampler, give the loader a generator that "
                "you seed for each epoch, or under accelerate set use_seedable_sampler=True"
            )


def _samplers_in(batches: Any) -> Iterator[Any]:
    for name in ("sampler", "batch_sampler"):
        if (inner := getattr(batches, name, None)) is not None and inner is not batches:
            yield inner
            yield from _samplers_in(inner)


def read_together(first: Any, others: Iterable[Any]) -> list[Any]:
    """All of these in a list. It raises if reading one of them changed an earlier one."""
    batches, contents = [], []
    for batch in itertools.chain([first], others):
        batches.append(batch)
        contents.append(_contents(batch))
    if any(_contents(batch) != before for batch, before in zip(batches[:-1], contents, strict=False)):
        raise RuntimeError(
            "step.own reads a step's micro-batches at once, but reading one changed an earlier one, so the "
            "loader reuses a buffer. Have it yield copies, or do without step.own"
        )
    return batches


def _contents(batch: Any, within: tuple[int, ...] = ()) -> list[Any]:
    """A value that changes when the batch does. `within` has the ids of the objects that hold it."""
    found: list[Any] = []
    for each in leaves(batch):
        if isinstance(each, torch.Tensor):
            found.append(_tensor_contents(each))
        elif isinstance(each, np.ndarray):
            found.append(each.tobytes())
        elif isinstance(each, int | float | str | bytes):
            found += [] if within else [each]  # an object may refer to a counter that it does not own
        elif id(each) not in within and not (inspect.isclass(each) or inspect.ismodule(each)):
            slots = [getattr(each, name, None) for name in getattr(type(each), "__slots__", ())]
            found += _contents([getattr(each, "__dict__", {}), slots], (*within, id(each)))
    return found


def _tensor_contents(tensor: torch.Tensor) -> object:
    """On the CPU its bytes, since NumPy may refill it unknown to torch. Elsewhere, what needs no wait."""
    is_dense = tensor.layout == torch.strided and not (tensor.is_nested or tensor.is_quantized)
    if tensor.is_cpu and is_dense and type(tensor).__torch_dispatch__ is torch.Tensor.__torch_dispatch__:
        flat = tensor.detach().clone(memory_format=torch.contiguous_format).view(-1)
        return flat.view(torch.uint8).numpy().tobytes() if len(flat) else b""
    return id(tensor), tensor.is_inference() or torch_internals.writes_to(tensor)

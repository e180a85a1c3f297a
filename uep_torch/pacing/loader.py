"""The loader that `Pace.balance` returns, and its batch sampler."""

from __future__ import annotations

import collections
import contextlib
import copy
import functools
import weakref
import zlib
from collections.abc import Iterator, Sequence
from typing import Any, Protocol

import numpy as np
from torch.utils.data import DataLoader, DistributedSampler, IterableDataset

from ..checks import is_count
from .agreement import Agreement
from .hooks import tensors_in
from .matching import Batch, Epoch, Matcher
from .planning import Meter
from .splitting import Problem, positions
from .timeline import StepTimes

LOSSES = ("mean", "global")
_KEPT_OPTIONS = (
    "num_workers", "collate_fn", "pin_memory", "timeout", "worker_init_fn", "multiprocessing_context",
    "generator", "prefetch_factor", "persistent_workers", "pin_memory_device",
)  # fmt: skip


class Owner(Protocol):
    """What a loader needs of its pace."""

    matcher: Matcher
    removed: bool


def balanced(
    owner: Owner, group: Any, loader: DataLoader, *, lengths: Any, most: int | None, loss: str
) -> DataLoader:
    """Check the arguments of `Pace.balance`, agree with the other ranks, and build the loader."""
    sampler, batch_size = _require_supported(loader, group)
    if loss not in LOSSES:
        raise ValueError(f"loss must be 'mean' or 'global', not {loss!r}")
    if not (most is None or is_count(most)):
        raise ValueError(f"most must be a whole number of examples from 1 up, or None, not {most!r}")
    lengths = None if lengths is None else _checked_lengths(lengths, len(loader.dataset))  # type: ignore[arg-type]
    most = int(most or batch_size * 3 // 2)
    if sampler.num_replicas == 1:
        _require_room([most], batch_size)
        return loader
    settings = {
        "batch_size": batch_size,
        "data set size": len(loader.dataset),  # type: ignore[arg-type]
        "sampler settings": [sampler.seed, sampler.shuffle, sampler.drop_last, loader.drop_last],
        "lengths": None if lengths is None else zlib.crc32(lengths.tobytes()),
        "loss": loss,
    }
    agreement = Agreement(group, most, settings)
    _require_room(agreement.most, batch_size)
    return BalancedLoader(
        loader, BalancedBatches(owner, agreement, loader, lengths=lengths, weighted=loss == "mean")
    )


def _require_room(bounds: Sequence[int], batch_size: int) -> None:
    if sum(bounds) < batch_size * len(bounds):
        raise ValueError(
            f"the ranks' values of most add up to {sum(bounds)}, which cannot hold the global batch of "
            f"{batch_size * len(bounds)}; raise most on some rank, or lower batch_size"
        )


def _require_supported(loader: Any, group: Any) -> tuple[DistributedSampler, int]:
    remedy = "pass DataLoader(dataset, batch_size, sampler=DistributedSampler(dataset))"
    if isinstance(loader, BalancedLoader):
        problem = "a loader that is balanced already; pass the original one"
    elif not isinstance(loader, DataLoader) or type(loader).__iter__ is not DataLoader.__iter__:
        problem = f"a {type(loader).__name__}, which iterates in its own way; {remedy}"
    elif isinstance(loader.dataset, IterableDataset):
        problem = "an iterable data set, whose examples cannot be moved between ranks; use one with an index"
    elif loader.batch_size is None:
        problem = f"a loader with a batch sampler of its own, or with no batches; {remedy}"
    elif type(loader.sampler).__iter__ is not DistributedSampler.__iter__:
        problem = f"a {type(loader.sampler).__name__}, as it cannot tell what the other ranks draw; {remedy}"
    elif not loader.in_order:
        problem = "in_order=False, under which ranks would train on different steps' batches; leave it True"
    else:
        sampler: Any = loader.sampler
        place = (group.rank(), group.size()) if group else (0, 1)
        if (sampler.rank, sampler.num_replicas) == place:
            return sampler, loader.batch_size
        problem = (
            f"a sampler for rank {sampler.rank} of {sampler.num_replicas} on rank {place[0]} of {place[1]}; "
            "call init_process_group first, and give the sampler the rank and size in DDP's group"
        )
    raise ValueError(f"pace.balance cannot take {problem}")


def _checked_lengths(lengths: Any, examples: int) -> np.ndarray:
    try:
        values = np.array(lengths.tolist() if hasattr(lengths, "tolist") else list(lengths), dtype=float)
    except (TypeError, ValueError):
        values = np.empty(0)
    if values.shape != (examples,) or not (np.isfinite(values) & (values >= 0)).all() or not values.any():
        raise ValueError(
            f"lengths must be {examples} numbers, one for each example of the data set, such as its tokens; "
            "none may be negative"
        )
    return values.clip(values[values > 0].min())


class BalancedBatches:
    """A batch sampler that gives this rank its part of each of the global batches of plain DDP."""

    def __init__(
        self,
        owner: Owner,
        agreement: Agreement,
        loader: DataLoader,
        *,
        lengths: np.ndarray | None,
        weighted: bool,
    ) -> None:
        self.sampler: Any = loader.sampler
        self.batch_size: Any = loader.batch_size
        self.drop_last = loader.drop_last
        self.owner, self._agreement, self._lengths, self._weighted = owner, agreement, lengths, weighted
        self._meter, self._prefetched = Meter(), loader.num_workers * (loader.prefetch_factor or 0)
        #: The iterations that have been trained on are counted, and the later ones are kept.
        self._epochs_trained, self._epochs = 0, collections.deque[Epoch](maxlen=64)
        #: Where the next iterator lists its batches. It is None if a loader other than ours iterates.
        self.issued: collections.deque[Batch] | None = None

    def set_epoch(self, epoch: int) -> None:
        self.sampler.set_epoch(epoch)

    def __len__(self) -> int:
        return (len(self.sampler) + (0 if self.drop_last else self.batch_size - 1)) // self.batch_size

    def __iter__(self) -> Iterator[list[int]]:
        return self._batches(self.issued)

    def _batches(self, issued: collections.deque[Batch] | None) -> Iterator[list[int]]:
        sampler, epoch = copy.copy(self.sampler), Epoch()
        name, size = f"{self._number(epoch)}/{sampler.epoch}", self.batch_size * sampler.num_replicas
        sampler.rank, sampler.num_replicas, sampler.num_samples = 0, 1, sampler.total_size
        order = list(sampler)  # that of all ranks together
        for number in range(len(self)):
            if self.owner.removed:
                raise RuntimeError("this loader's pace has been removed; use the original loader")
            indices, batch = self._own_part(f"{name}/{number}", order[number * size : (number + 1) * size])
            batch.epoch = epoch
            if issued is None:
                batch.ahead = self._prefetched
                self.owner.matcher.add(batch)
            else:
                issued.append(batch)
            yield indices
        epoch.ended |= issued is None

    def _number(self, new: Epoch) -> int:
        """How many iterations were trained on before this one. Ranks agree on that, even if one peeks."""
        self._epochs_trained += sum(each.trained for each in self._epochs)
        later = [each for each in self._epochs if not each.trained]
        self._epochs.clear()
        self._epochs.extend([*later, new])
        return self._epochs_trained

    def _own_part(self, name: str, indices: Sequence[int]) -> tuple[list[int], Batch]:
        agreement, by_length = self._agreement, None
        problem = Problem(len(indices), agreement.most)
        if self._lengths is not None:
            lengths = self._lengths[indices]
            by_length = np.argsort(-lengths, kind="stable").tolist()
            problem = problem._replace(lengths=lengths[by_length].tolist())
        split, version = agreement.split(name, problem)
        own = [indices[position] for position in positions(split, agreement.rank, by_length)]
        weight = len(own) * len(agreement.most) / len(indices) if self._weighted else 1.0
        learn = functools.partial(self._learn, name, version)
        return own, Batch(len(own), problem.work(split)[agreement.rank], weight, learn)

    def _learn(self, name: str, version: int, step: StepTimes | None, batches: int) -> None:
        self._agreement.forget(name)
        if step is not None:
            self._agreement.post(self._meter.learn(version, step, batches))


class BalancedLoader(DataLoader):
    """The given loader, with batches whose sizes follow the ranks' speeds."""

    def __init__(self, loader: DataLoader, batches: BalancedBatches) -> None:
        super().__init__(
            loader.dataset, batch_sampler=batches, **{name: getattr(loader, name) for name in _KEPT_OPTIONS}
        )
        self._batches = batches
        # Loops and frameworks read these, and DataLoader lets no one assign them.
        vars(self).update(sampler=loader.sampler, batch_size=loader.batch_size, drop_last=loader.drop_last)

    def set_epoch(self, epoch: int) -> None:
        """The same as `sampler.set_epoch`. Hugging Face's `Trainer` calls it."""
        self._batches.set_epoch(epoch)

    def __iter__(self) -> Any:
        self._batches.issued = issued = collections.deque[Batch]()
        try:
            return _Deliveries(super().__iter__(), issued, self._batches.owner.matcher)
        finally:
            self._batches.issued = None


class _Deliveries:
    """A loader's iterator that tells the matcher of each batch as the loop gets it."""

    def __init__(self, iterator: Any, issued: collections.deque[Batch], matcher: Matcher) -> None:
        self._iterator, self._issued, self._matcher = iterator, issued, matcher
        self._epoch = Epoch()

    def __iter__(self) -> _Deliveries:
        return self

    def __len__(self) -> int:
        return len(self._iterator)

    def __next__(self) -> Any:
        try:
            loaded = next(self._iterator)
        except StopIteration:
            self._epoch.ended = True
            raise
        finally:
            batch = self._issued.popleft() if self._issued else None  # also if it failed to load
        assert batch is not None
        with contextlib.suppress(TypeError):  # a list of strings, say, takes no weak reference
            batch.content = weakref.ref(next(tensors_in(loaded), loaded))
        self._epoch = batch.epoch
        self._matcher.add(batch)
        return loaded

    def __del__(self) -> None:
        self._epoch.abandoned, self._epoch.ended = not self._epoch.ended, True

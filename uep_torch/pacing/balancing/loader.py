"""The loader that `Pace.balance` returns, and its batch sampler."""

from __future__ import annotations

import collections
import contextlib
import weakref
import zlib
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from torch.utils.data import DataLoader, DistributedSampler, IterableDataset

from ..._support.checks import is_count
from ..._support.nested import tensors_in
from ..._support.parallel import loader_options, order_of_all_ranks
from ...nn.survey import batch_norms
from ..timing.timeline import StepTimes
from .agreement import Agreement, Part, RankStatus
from .balancer import Balancer
from .matching import Epoch, RankBatch
from .planning import Estimate, Meter
from .splitting import Problem

LOSSES = ("mean", "global")
_WHICH_LOSS = """pace.balance must be told how to weight a rank's gradient. Pass loss="mean" if the loss is \
a mean over the rank's examples, or loss="global" if it is a sum. For a mean over tokens, pass \
loss="global" and divide by the tokens of all ranks:
    tokens = mask.sum()
    torch.distributed.all_reduce(tokens)
    loss = token_losses(model, batch).sum() * torch.distributed.get_world_size() / tokens"""
#: Steps for which batches stay evenly split, so that a loop that does not fit shows it in time.
TRIAL_STEPS = 3


def balanced(
    balancer: Balancer,
    loader: DataLoader,
    *,
    lengths: Any,
    most: int | None,
    loss: str | None,
    multiple_of: int,
) -> DataLoader:
    """Check the arguments of `Pace.balance`, agree with the other ranks, and build the loader."""
    group = balancer.timer.recorder.group
    sampler, batch_size = _require_supported(loader, group)
    if loss not in LOSSES:
        raise ValueError(_WHICH_LOSS + ("" if loss is None else f"\nIt cannot be {loss!r}."))
    if not (is_count(multiple_of) and batch_size % multiple_of == 0):
        raise ValueError(
            f"multiple_of must be a divisor of the batch size, {batch_size}, not {multiple_of!r}"
        )
    if not (most is None or is_count(most, multiple_of)):
        raise ValueError(f"most must be a whole number of examples from {multiple_of} up, not {most!r}")
    lengths = None if lengths is None else _checked_lengths(lengths, len(loader.dataset))  # type: ignore[arg-type]
    most = int(most or batch_size * 3 // 2) // multiple_of * multiple_of
    if sampler.num_replicas == 1:
        _require_room([most], batch_size)
        return BalancedLoader(loader, loader.batch_sampler)
    settings = {
        "batch_size": batch_size,
        "data set size": len(loader.dataset),  # type: ignore[arg-type]
        "sampler settings": [sampler.seed, sampler.shuffle, sampler.drop_last, loader.drop_last],
        "lengths": None if lengths is None else zlib.crc32(lengths.tobytes()),
        "loss": loss,
        "multiple_of": int(multiple_of),
    }
    agreement = Agreement(group, most, settings)
    _require_room(agreement.most, batch_size)
    least = 2 if batch_norms(balancer.timer.model) else 1  # BatchNorm needs two examples
    bounds = Problem(0, agreement.most, least=least, multiple_of=int(multiple_of))
    batches = BalancedBatches(balancer, agreement, loader, bounds, lengths=lengths, weighted=loss == "mean")
    balancer.follow(batches)
    return BalancedLoader(loader, batches)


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
    if isinstance(lengths, Mapping | set | frozenset):
        raise ValueError(
            f"lengths must be in the order of the data set, which a {type(lengths).__name__} is not; pass a "
            f"list"
        )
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
        balancer: Balancer,
        agreement: Agreement,
        loader: DataLoader,
        bounds: Problem,
        *,
        lengths: np.ndarray | None,
        weighted: bool,
    ) -> None:
        self.sampler: Any = loader.sampler
        self.batch_size: Any = loader.batch_size
        self.drop_last, self.weighted = loader.drop_last, weighted
        self.balancer, self._agreement, self._bounds, self._lengths = balancer, agreement, bounds, lengths
        self._meter, self._prefetched = Meter(), loader.num_workers * (loader.prefetch_factor or 0)
        self._steps = 0
        self._estimate: Estimate | None = None
        #: The iterations that have been trained on are counted, and the later ones are kept.
        self._epochs_trained, self._epochs = 0, collections.deque[Epoch](maxlen=64)
        #: By iteration and batch. A peek or an evaluation repeats an iteration's number, and so its parts.
        self._parts: dict[int, dict[int, Part]] = {}
        #: Where the next iterator lists its batches. It is None if a loader other than ours iterates.
        self.issued: collections.deque[RankBatch] | None = None

    def set_epoch(self, epoch: int) -> None:
        self.sampler.set_epoch(epoch)

    def __len__(self) -> int:
        return (len(self.sampler) + (0 if self.drop_last else self.batch_size - 1)) // self.batch_size

    def __iter__(self) -> Iterator[list[int]]:
        return self._batches(self.issued)

    def ranks_shuffle_alike(self, epoch: Epoch) -> bool:
        return not self.sampler.shuffle or self._agreement.is_same_on_all(epoch.number, str(epoch.shuffle))

    def learn(self, batch: RankBatch, step: StepTimes | None, batches: int) -> None:
        """Take in a step that ended with this batch. `step` is None if it has no times."""
        self._steps += 1
        self.post(step and self._meter.learn(max(0, batch.version), step, batches))

    def post(self, estimate: Estimate | None) -> None:
        self._estimate = estimate or self._estimate
        self._agreement.post(
            RankStatus(self._steps >= TRIAL_STEPS and not self.balancer.misfit, self._estimate)
        )

    def _batches(self, issued: collections.deque[RankBatch] | None) -> Iterator[list[int]]:
        epoch, order = self._begin(), order_of_all_ranks(self.sampler)
        parts, size = self._parts[epoch.number], self.batch_size * self.sampler.num_replicas
        for number in range(len(self)):
            if self.balancer.timer.removed:
                raise RuntimeError("this loader's pace has been removed; use the original loader")
            indices, batch = self._own_part(epoch, parts, number, order[number * size : (number + 1) * size])
            if issued is None:
                batch.ahead = self._prefetched
                self.balancer.matcher.add(batch)
            else:
                issued.append(batch)
            yield indices
        epoch.ended |= issued is None

    def _begin(self) -> Epoch:
        """A new iteration, numbered by those that were trained on. Ranks agree on that, even if one peeks."""
        self._epochs_trained += sum(each.trained for each in self._epochs)
        epoch = Epoch(self, self._epochs_trained, self.sampler.epoch)
        later = [each for each in self._epochs if not each.trained]
        self._epochs.clear()
        self._epochs.extend([*later, epoch])
        self._parts = {epoch.number: self._parts.get(epoch.number, {})}
        return epoch

    def _own_part(
        self, epoch: Epoch, parts: dict[int, Part], number: int, indices: list[int]
    ) -> tuple[list[int], RankBatch]:
        problem, by_length = self._bounds._replace(total=len(indices)), np.arange(len(indices))
        if self._lengths is not None:
            by_length = np.argsort(-self._lengths[indices], kind="stable")
            problem = problem._replace(lengths=self._lengths[indices][by_length])
        if number not in parts:
            parts[number] = self._agreement.part(f"{epoch.number}/{number}", problem)
        part = parts[number]
        if len(indices) == self.batch_size * len(problem.most) and epoch.used:
            self.balancer.limit = part.limit
        own = [
            indices[at] for at in (sorted(by_length[part.positions]) if part.by_length else part.positions)
        ]
        work = len(own) * (1.0 if self._lengths is None else float(self._lengths[own].max()))
        weight = len(own) * len(problem.most) / len(indices) if self.weighted else 1.0
        return own, RankBatch(len(own), work, weight, epoch, part.is_plain, part.version)


class BalancedLoader(DataLoader):
    """The given loader, with batches whose sizes follow the ranks' speeds if there are several."""

    def __init__(self, loader: DataLoader, batches: Any) -> None:
        super().__init__(loader.dataset, batch_sampler=batches, **loader_options(loader))
        # Loops and frameworks read these, and DataLoader lets no one assign them.
        vars(self).update(sampler=loader.sampler, batch_size=loader.batch_size, drop_last=loader.drop_last)

    def set_epoch(self, epoch: int) -> None:
        """The same as `sampler.set_epoch`. Hugging Face's `Trainer` calls it."""
        self.sampler.set_epoch(epoch)  # type: ignore[attr-defined]

    def __iter__(self) -> Any:
        batches = self.batch_sampler
        if not isinstance(batches, BalancedBatches):
            return super().__iter__()
        batches.issued = issued = collections.deque[RankBatch]()
        try:
            return _Deliveries(super().__iter__(), issued, batches.balancer)
        finally:
            batches.issued = None


class _Deliveries:
    """A loader's iterator that tells the balancer of each batch as the loop gets it."""

    def __init__(self, iterator: Any, issued: collections.deque[RankBatch], balancer: Balancer) -> None:
        self._iterator, self._issued, self._balancer = iterator, issued, balancer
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
        self._balancer.matcher.add(batch)
        return loaded

    def __del__(self) -> None:
        self._epoch.abandoned, self._epoch.ended = not self._epoch.ended, True

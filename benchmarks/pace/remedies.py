"""Ways for two ranks to take a step on the same global batch."""

from __future__ import annotations

import collections
import contextlib
import itertools
import statistics
import time
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor, distributed
from torch.nn.parallel import DistributedDataParallel
from torch.utils.data import DataLoader, DistributedSampler
from transformers.trainer_pt_utils import BatchRebalanceSampler

import uep_torch as uep
from examples import sentences

from .workload import Sentences, Workload

RATE = 1e-4


class Job(NamedTuple):
    """What all remedies in one measurement share. The learning rate falls to zero over `steps`."""

    workload: Workload
    data: Sentences
    seed: int = 0
    steps: int = 10_000
    dropout: bool = True
    #: Micro-batches in a step, each rank's usual batch if it is not the workload's, and its loader workers.
    accumulate: int = 1
    batch: int | None = None
    workers: int = 0


class Plain:
    """Stock DDP.

    Attributes:
        examples, share: This rank's batch in its last step, and the fraction that its backward pass kept.
    """

    def __init__(self, job: Job) -> None:
        self.job, self.rank, self.batch = job, distributed.get_rank(), job.batch or job.workload.batch
        self.model = job.workload.model(job.seed, dropout=job.dropout)
        self.ddp = DistributedDataParallel(self.model, gradient_as_bucket_view=True)
        self.recipe = sentences.Recipe(self.model, job.steps, RATE)
        # The remedies take turns in one process, and `balance` refuses other models that have gradients.
        self.recipe.optimizer.register_step_post_hook(lambda optimizer, *_: optimizer.zero_grad())
        self.examples, self.share = 0, 1.0
        self._batches = itertools.chain.from_iterable(itertools.repeat(self.loader()))

    def loader(self) -> Any:
        sampler: DistributedSampler = DistributedSampler(self.job.data, seed=self.job.seed)
        workers: Any = {"num_workers": self.job.workers, "multiprocessing_context": "fork"}
        return DataLoader(
            self.job.data,
            self.batch,
            sampler=sampler,
            collate_fn=self.job.data.collate,
            drop_last=True,
            **(workers if self.job.workers else {}),
        )

    def step(self) -> None:
        self.examples = 0
        for number in range(1, self.job.accumulate + 1):
            with contextlib.nullcontext() if number == self.job.accumulate else self.ddp.no_sync():
                self.train_on(next(self._batches))
        self.recipe.step()

    def train_on(self, batch: dict[str, Tensor]) -> None:
        self.examples += len(batch["labels"])
        self.both_passes(self.job.workload.on_device(batch))

    def skip(self, steps: int) -> None:
        for _ in range(steps * self.job.accumulate):
            next(self._batches)

    def both_passes(self, batch: dict[str, Tensor]) -> None:
        (self.ddp(**batch).loss / self.job.accumulate).backward()

    def close(self) -> None:
        pass


class OneBatch(Plain):
    """Stock DDP with all of a step's examples in one batch, in place of micro-batches."""

    def __init__(self, job: Job) -> None:
        super().__init__(job._replace(accumulate=1, batch=job.accumulate * (job.batch or job.workload.batch)))


class Stepping(Plain):
    """`uep.steps`."""

    def __init__(self, job: Job, *, hand_over: bool) -> None:
        super().__init__(job)
        epoch = uep.steps(self.ddp, self.loader(), accumulate=job.accumulate, hand_over=hand_over)
        self._steps = itertools.chain.from_iterable(itertools.repeat(epoch))

    def step(self) -> None:
        self.examples = 0
        for batch in next(self._steps):
            self.train_on(batch)
        self.recipe.step()

    def skip(self, steps: int) -> None:
        for _ in range(steps):
            self.step()


class Paced(Plain):
    """`keep_pace`."""

    def __init__(self, job: Job, *, balance: bool, sample: bool) -> None:
        self._balance, self._least_share = balance, 1 / 3 if sample else 1
        super().__init__(job)

    def loader(self) -> Any:
        self.pace = uep.keep_pace(self.ddp, least_share=self._least_share)
        if not self._balance:
            return super().loader()
        lengths = None if self.job.data.tokens else self.job.data.lengths
        return self.pace.balance(super().loader(), lengths=lengths, loss="mean")

    def step(self) -> None:
        super().step()
        self.share = self.pace.share

    def close(self) -> None:
        self.pace.remove()


class OwnBatches(Plain):
    """Batches of unequal sizes, with the loss weighted by hand so that the gradient stays exact."""

    def indices(self) -> Iterable[list[int]]:
        raise NotImplementedError

    def loader(self) -> Any:
        return DataLoader(self.job.data, batch_sampler=list(self.indices()), collate_fn=self.job.data.collate)

    def both_passes(self, batch: dict[str, Tensor]) -> None:
        (self.ddp(**batch).loss * (self.examples / self.batch)).backward()


class FixedSplit(OwnBatches):
    """Rank 1 always gets this many 32nds of the global batch."""

    def __init__(self, job: Job, part: int) -> None:
        self._part = part
        super().__init__(job)

    def indices(self) -> Iterator[list[int]]:
        order, size = list[int](DistributedSampler(self.job.data, 1, 0, seed=self.job.seed)), 2 * self.batch
        cut = size * self._part // 32
        for start in range(0, len(order) - size + 1, size):
            yield order[start : start + cut] if self.rank else order[start + cut : start + size]


class Rebalanced(OwnBatches):
    """transformers' sampler that evens out padded tokens. It knows nothing of the ranks' speeds."""

    def indices(self) -> Iterable[list[int]]:
        return BatchRebalanceSampler(
            self.job.data.lengths, 2 * self.batch, 2, 1, seed=self.job.seed, rank=self.rank
        )


class DropCompute(Plain):
    """Four micro-batches, of which those that would end past a deadline are dropped (arXiv 2306.10598).

    The deadline is what the quicker rank has lately needed for all four.
    """

    PARTS = 4

    def __init__(self, job: Job) -> None:
        super().__init__(job)
        self._needed: collections.deque[list[float]] = collections.deque(maxlen=9)

    def both_passes(self, batch: dict[str, Tensor]) -> None:
        device, start = self.job.workload.device, clock(self.job.workload.device)
        usual = [statistics.median(each) for each in zip(*self._needed, strict=True)]
        deadline, own = min(usual, default=float("inf")), usual[self.rank] / self.PARTS if usual else 0.0
        for done in range(1, self.PARTS + 1):
            # DDP must be told beforehand which is the last. One more runs if half of it would be on time.
            elapsed = clock(device) - start
            each = elapsed / (done - 1) if done > 1 else own
            last = done == self.PARTS or each * (done + 0.5) > deadline
            with contextlib.nullcontext() if last else self.ddp.no_sync():
                part = {name: tensor.chunk(self.PARTS)[done - 1] for name, tensor in batch.items()}
                (self.ddp(**part).loss / self.PARTS).backward()
            if last:
                break
        both = [torch.zeros(2, device=device), torch.zeros(2, device=device)]
        distributed.all_gather(both, torch.tensor([done, each * self.PARTS], device=device))
        self._needed.append([float(needed) for _, needed in both])
        if (kept := float(both[0][0] + both[1][0]) / 2 / self.PARTS) < 1:
            for parameter in self.model.parameters():
                if parameter.grad is not None:
                    parameter.grad.div_(kept)
        self.examples = done * self.batch // self.PARTS


def clock(device: torch.device) -> float:
    if device.type != "cpu":
        torch.accelerator.synchronize(device)
    return time.perf_counter()

"""Four ways for two ranks to take a step on 32 sentences."""

from __future__ import annotations

import collections
import contextlib
import statistics
import time
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, distributed
from torch.nn.parallel import DistributedDataParallel

import uep_torch as uep
from examples import sentences

BATCH = 16
_FIRST_LAYER = "bert.embeddings.LayerNorm.weight"
Collate = Callable[[list[sentences.Example]], dict[str, Tensor]]


def _from_both(*values: float) -> list[list[float]]:
    both = [torch.zeros(len(values)), torch.zeros(len(values))]
    distributed.all_gather(both, torch.tensor(values, dtype=torch.float32))
    return [each.tolist() for each in both]


class Plain:
    """Stock DDP.

    Attributes:
        share: Of the last step's backward products, or of its sentences, what this rank did.
        forward, backward: Its seconds in the last forward pass, and from there to the first layer's gradient.
    """

    def __init__(self, seed: int, steps: int) -> None:
        torch.manual_seed(seed)
        self.model: Any = sentences.pretrained()
        self.ddp = DistributedDataParallel(self.model, gradient_as_bucket_view=True)
        self.recipe, self.rank = sentences.Recipe(self.model, steps), distributed.get_rank()
        self.share, self.forward, self.backward, self._forward_end = 1.0, 0.0, 0.0, 0.0
        self.model.get_parameter(_FIRST_LAYER).register_hook(self._at_first_layer)

    def _at_first_layer(self, _: Tensor) -> None:
        self.backward = time.perf_counter() - self._forward_end

    def both_passes(self, batch: dict[str, Tensor], weight: float = 1.0) -> None:
        start = time.perf_counter()
        loss = self.ddp(**batch).loss * weight
        self._forward_end = time.perf_counter()
        self.forward = self._forward_end - start
        loss.backward()

    def own(self, examples: list[sentences.Example]) -> list[sentences.Example]:
        return examples[self.rank * BATCH :][:BATCH]

    def step(self, examples: list[sentences.Example], collate: Collate) -> None:
        self.both_passes(collate(self.own(examples)))
        self.recipe.step()


class Paced(Plain):
    def __init__(self, seed: int, steps: int, **options: Any) -> None:
        super().__init__(seed, steps)
        self.pace = uep.keep_pace(self.ddp, **options)

    def step(self, examples: list[sentences.Example], collate: Collate) -> None:
        super().step(examples, collate)
        self.share = self.pace.share


class SmallerBatch(Plain):
    """The 32 sentences are split by the ranks' speeds in their last three steps. The gradient stays exact."""

    def __init__(self, seed: int, steps: int) -> None:
        super().__init__(seed, steps)
        self.splits = collections.deque([0.5], maxlen=3)

    def step(self, examples: list[sentences.Example], collate: Collate) -> None:
        first = min(max(round(len(examples) * statistics.median(self.splits)), 1), len(examples) - 1)
        own = examples[first:] if self.rank else examples[:first]
        batch = collate(own)
        self.both_passes(batch, 2 * len(own) / len(examples))
        (speed,), (other,) = _from_both(batch["input_ids"].numel() / (self.forward + self.backward))
        self.splits.append(speed / (speed + other))
        self.share = len(own) / BATCH
        self.recipe.step()


class DropCompute(Plain):
    """Four micro-batches, of which those that would end past a deadline are dropped (arXiv 2306.10598).

    The deadline is what the quicker rank has lately needed for all four.
    """

    PARTS = 4

    def __init__(self, seed: int, steps: int) -> None:
        super().__init__(seed, steps)
        self.needed: collections.deque[list[float]] = collections.deque(maxlen=9)

    def step(self, examples: list[sentences.Example], collate: Collate) -> None:
        own, size, start = self.own(examples), BATCH // self.PARTS, time.perf_counter()
        deadline = min(map(statistics.median, zip(*self.needed, strict=True)), default=float("inf"))
        for done in range(1, self.PARTS + 1):
            # DDP must be told beforehand which is the last. One more runs if half of it would be on time.
            elapsed = time.perf_counter() - start
            last = done == self.PARTS or (done > 1 and elapsed / (done - 1) * (done + 0.5) > deadline)
            with contextlib.nullcontext() if last else self.ddp.no_sync():
                self.both_passes(collate(own[(done - 1) * size : done * size]), 1 / self.PARTS)
            if last:
                break
        both = _from_both(done, elapsed / (done - 1) * self.PARTS)
        self.needed.append([needed for _, needed in both])
        if (kept := (both[0][0] + both[1][0]) / 2 / self.PARTS) < 1:
            for parameter in self.model.parameters():
                parameter.grad.div_(kept)
        self.share = done / self.PARTS
        self.recipe.step()


REMEDIES: dict[str, type[Plain]] = {
    "plain DDP": Plain,
    "keep_pace": Paced,
    "smaller batch": SmallerBatch,
    "DropCompute": DropCompute,
}

"""The samplers' family: workers get scaled copies of heavy rows, and any one reply estimates the product."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .. import kernels
from .partitions.inner import InnerOperands
from .plan import Outcome, Plan, Shape
from .scheme import Scheme
from .tasks import Batch, Tasks, group_by_size

#: Copies are counted in units of 2^-BITS. Whole numbers keep rounding out of their running sum.
BITS = 24


class Deal(NamedTuple):
    """Copies of n indices, dealt round W workers: copy c goes to worker c mod W.

    No index has more than W copies, so no worker holds one twice. The fields are NumPy arrays or tensors,
    as `kernels.ranking.Ranked` is.

    Attributes:
        order: (n,) the indices, from the heaviest down.
        edges: (n + 1,) the index of rank i has the copies from `edges[i]` up to `edges[i + 1]`.
        divisors: (n,) a copy is scaled by one over this.
    """

    order: Any
    edges: Any
    divisors: Any

    def arrivals(self, replied: Sequence[int], workers: int, slots: int) -> Any:
        """(n,) the copies of each index that these workers hold."""
        held = np.zeros(workers * slots + 1, dtype=np.int64)
        for worker in replied:
            held[1 + worker :: workers] = 1
        before = held.cumsum()  # [c] copies that arrived, among the first c
        if isinstance(self.edges, Tensor):
            return kernels.upload(before, self.edges).index_select(0, self.edges).diff()
        counts = before[self.edges]
        return counts[1:] - counts[:-1]

    def chosen(self, scale: Any, most: int) -> tuple[Any, Any]:
        """The indices whose `scale` is not zero, of which there are at most `most`, and their scales."""
        if isinstance(scale, np.ndarray):
            (kept,) = scale.nonzero()
            return self.order[kept], scale[kept]
        if most >= len(scale):
            return self.order, scale
        scale, kept = scale.topk(most, sorted=False)  # a size that needs no look at values
        return self.order.index_select(0, kept), scale

    def slots(self, workers: int, slots: int, like: Tensor) -> tuple[Tensor, Tensor]:
        """(workers, slots) the index in each slot, and its scale. A slot that is left over has scale 0."""
        order, edges, scale = (kernels.upload(x, like) for x in (self.order, self.edges, 1 / self.divisors))
        ranks = torch.searchsorted(edges[1:], torch.arange(workers * slots, device=like.device), right=True)
        scale = torch.constant_pad_nd(scale, (0, 1)).index_select(0, ranks)
        index = order.index_select(0, ranks.clamp_(max=len(order) - 1))
        return index.view(slots, workers).t(), scale.view(slots, workers).t()


class Sampler(Scheme):
    """Each worker has ceil(n / K) slots for inner indices. The sum of j replies, times W / j, is unbiased."""

    least_chance = 1e-12  # any one reply estimates the whole product, so the gain needs no floor

    @abstractmethod
    def deal(self, a: Tensor, b: Tensor, plan: Plan) -> Deal:
        """The copies of the inner indices of `a @ b`. The transposed product must get the same."""

    def slots(self, length: int) -> int:
        return -(-length // self.blocks)

    def encode(self, a: Tensor, b: Tensor, plan: Plan) -> tuple[Tasks, Any]:
        operands, slots = InnerOperands(a, b), self.slots(a.shape[1])
        # Ranked as the caller holds them, so that rounding cannot differ from the simulation's.
        deal = self.deal(b.t(), a.t(), plan) if plan.flipped else self.deal(a, b, plan)
        index, scale = deal.slots(self.workers, slots, operands.rows)

        def batches(workers: Sequence[int]) -> Iterator[Batch]:
            for _, group in group_by_size(workers, np.full(len(workers), slots), operands.elements):
                rows = kernels.upload(np.array(group), index)
                yield operands.batch(group, index.index_select(0, rows), scale.index_select(0, rows))

        return Tasks(self.workers, batches), None

    def enough(self, replied: list[int], plan: Plan) -> bool:
        return len(replied) == self.workers

    def share(self, replied: list[int], plan: Plan) -> float:
        return len(replied) / self.workers

    def decode(self, replies: Mapping[int, Tensor], state: Any) -> Tensor:
        return torch.stack([*replies.values()]).sum(0).mul_(self.workers / len(replies))

    def chance(self, received: int) -> float:
        return float(received > 0)

    def work(self, shape: Shape | None, kind: str) -> tuple[float, ...]:
        return (self.slots(shape[1]) * self.blocks / shape[1] if shape else 1.0,) * self.workers

    def tasks(self, a: Tensor, b: Tensor, plan: Plan) -> tuple[Tasks, Any]:
        return self.encode(a, b, plan)

    def simulated(self, a: Tensor, b: Tensor, outcome: Outcome) -> Tensor:
        gain = 1.0 if outcome.gains is None else outcome.gains.item()
        deal, slots = self.deal(a, b, outcome.plan), self.slots(a.shape[1])
        scale = deal.arrivals(outcome.replies, self.workers, slots) / deal.divisors
        index, scale = deal.chosen(scale, len(outcome.replies) * slots)
        return kernels.inner_product(a, b, index, scale * (gain * self.workers / len(outcome.replies)))

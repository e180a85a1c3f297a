"""The samplers: workers get scaled copies of rows with a large norm, and any reply estimates the product."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from .. import kernels
from .copies import Copies
from .partitions.inner import InnerOperands
from .plan import Outcome, Plan, Shape
from .sampler_coder import SamplerCoder
from .scheme import Scheme
from .tasks import Batch, Tasks, group_by_size


class Sampler(Scheme):
    """Each worker has ceil(n / K) slots for inner indices. The sum of j replies, times W / j, is unbiased."""

    gradient_code, _coder = True, SamplerCoder
    _limits_gains = False  # any one reply estimates the whole product
    #: Whether the replies of all workers give the exact product.
    exact_from_all: ClassVar[bool] = False

    def sampled_length(self, shape: Shape, kind: str) -> int:
        """The size of the dimension whose indices are copied."""
        return shape[1]

    def slots(self, length: int) -> int:
        return -(-length // self.blocks)

    def enough(self, replied: list[int], plan: Plan) -> bool:
        return len(replied) == self.workers

    def share(self, replied: list[int], plan: Plan) -> float:
        return len(replied) / self.workers

    def decode(self, replies: Mapping[int, Tensor], state: Any) -> Tensor:
        return torch.stack([*replies.values()]).sum(0).mul_(self.workers / len(replies))

    def chance(self, received: int) -> float:
        return float(received > 0)

    @abstractmethod
    def make_copies(self, a: Tensor, b: Tensor, plan: Plan) -> Copies:
        """The copies of the inner indices of `a @ b`."""

    @abstractmethod
    def estimate(self, a: Tensor, b: Tensor, outcome: Outcome) -> Tensor:
        """What decoding would give, times the outcome's gains, from the operands as the caller holds them."""

    def inner_tasks(self, a: Tensor, b: Tensor, copies: Copies) -> Tasks:
        """The tasks in which workers hold these copies of the inner indices of `a @ b`."""
        operands, slots = InnerOperands(a, b), self.slots(a.shape[1])
        ranks, index = copies.in_slots(self.workers, slots, operands.rows)
        scale = torch.constant_pad_nd(kernels.upload(1 / copies.divisors, operands.rows), (0, 1)).take(ranks)

        def batches(workers: Sequence[int]) -> Iterator[Batch]:
            for _, group in group_by_size(workers, np.full(len(workers), slots), operands.elements):
                rows = kernels.upload(np.array(group), index)
                yield operands.batch(group, index.index_select(0, rows), scale.index_select(0, rows))

        return Tasks(self.workers, batches)

    def inner_estimate(self, a: Tensor, b: Tensor, copies: Copies, outcome: Outcome) -> Tensor:
        """What the outcome's replies to `inner_tasks` decode to, computed as one product."""
        return kernels.inner_product(a, b, *self.inner_weights(copies, outcome))

    def inner_weights(self, copies: Copies, outcome: Outcome) -> tuple[Any, Any]:
        """The inner indices in what the outcome's replies decode to, and the weight of each."""
        gain, slots = 1.0 if outcome.gains is None else outcome.gains.item(), self.slots(len(copies.order))
        scale = copies.held_by(outcome.replies, self.workers, slots) / copies.divisors
        index, scale = copies.chosen(scale, len(outcome.replies) * slots)
        return index, scale * (gain * self.workers / len(outcome.replies))

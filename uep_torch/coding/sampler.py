"""The samplers: workers get scaled copies of rows with a large norm, and any reply estimates the product."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..kernels.matrices import Matrices
from ..kernels.moving import upload
from ..kernels.operands import Operands
from ..kernels.terms import WHOLE, Term, Terms
from .copies import Copies
from .partitions.inner import InnerOperands
from .plan import Outcome, Plan, Shape, flip
from .scheme import Scheme
from .tasks import Batch, Tasks, group_by_size


class Sampler(Scheme):
    """Each worker has ceil(n / K) slots for inner indices. The sum of j replies, times W / j, is unbiased."""

    gradient_code = True
    _least_chance = 1e-12  # any one reply estimates the whole product

    def slots(self, length: int) -> int:
        return -(-length // self.blocks)

    def holders(self, plan: Plan) -> np.ndarray:
        """(workers,) whose copies each task has. The replies must be a random subset of those.

        In a queue the first tasks reply more often, so there the copies are shuffled.
        """
        return plan.rng().permutation(self.workers) if self._settings.has_queues else np.arange(self.workers)

    @abstractmethod
    def make_copies(self, operands: Operands, plan: Plan) -> Copies:
        """The copies of the inner indices."""

    def encode(self, a: Tensor, b: Tensor, plan: Plan) -> tuple[Tasks, Any]:
        copies = self.make_copies(Matrices(*flip(a, b, plan)), plan)  # ranked as `_terms` ranks them
        operands, slots = InnerOperands(a, b), self.slots(len(b))
        ranks, index = copies.in_slots(self.holders(plan), slots, b)
        scale = torch.constant_pad_nd(upload(1 / copies.divisors(), b), (0, 1)).take(ranks)

        def batches(workers: Sequence[int]) -> Iterator[Batch]:
            for _, group in group_by_size(workers, np.full(len(workers), slots), operands.elements):
                rows = upload(np.array(group), index)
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

    def _terms(self, outcome: Outcome, operands: Operands) -> Terms:
        replies, slots = len(outcome.replies), self.slots(operands.shape[1])
        if outcome.gains is None and self._surely_exact(replies):
            return WHOLE
        copies = self.make_copies(operands, outcome.plan)
        scale = (
            copies.held_by(self.holders(outcome.plan)[outcome.replies], self.workers, slots)
            / copies.divisors()
        )
        return [Term(inner=copies.chosen(scale * (outcome.gain * self.workers / replies), replies * slots))]

    def _work(self, shape: Shape | None, kind: str) -> Sequence[float]:
        return [self.slots(shape[1]) * self.blocks / shape[1] if shape else 1.0] * self.workers

"""`importance`: both gradients from a sample of the batch's rows, drawn by their weights.

It builds on the importance-sampled product of Drineas, Kannan and Mahoney (2006), and on the sampling of rows
in a backward pass by Wang, Chen and Zhu (VCAS, 2024).
"""

from __future__ import annotations

import functools
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ... import kernels
from ..copies import Copies, copies_by_importance
from ..plan import Outcome, Plan, Shape, flip
from ..sampler import Sampler
from ..tasks import Batch, Tasks, group_by_size


class _Rows(NamedTuple):
    """What decoding the input's gradient needs: the copies, and the (workers, slots) rank in each slot."""

    copies: Copies
    ranks: Tensor


class Importance(Sampler):
    """A row's mean number of copies follows its weight. It may be under one, and an all-zero row gets none.

    The rows of a weight's gradient are its inner indices, as for any sampler. Those of an input's gradient
    are rows of the result, so the server receives each one separately.

    1. A worker has ceil(n / K) slots. Row m gets r_m = W·min(1, t·w_m) copies on average, with t chosen to
       fill them. The running sum of the ranked r, plus one random offset, is rounded to whole counts c_m.
    2. With j replies, the weight's gradient is W / j times their sum. A copy is scaled by 1 / c_m, or by
       1 / r_m if that is under one copy.
    3. For the input's gradient, the server keeps one copy of each row that arrived, and divides it by its
       probability of arriving.
    4. Both are divided by the chance of at least one reply.
    """

    _always_rescaled = True

    def make_copies(self, a: Tensor, b: Tensor, plan: Plan) -> Copies:
        """The copies of the rows of `a` for an input's gradient, and otherwise of the inner indices."""
        ranked = kernels.ranked_rows(a) if plan.kind == "input_grad" else kernels.ranked_inner_weights(a, b)
        slots = self.slots(len(ranked[0]))
        return copies_by_importance(ranked, slots=slots, workers=self.workers, draw=plan.draws.code[0])

    def sampled_length(self, shape: Shape, kind: str) -> int:
        return shape[0] if kind == "input_grad" else shape[1]

    def encode(self, a: Tensor, b: Tensor, plan: Plan) -> tuple[Tasks, Any]:
        if plan.kind != "input_grad":
            # Ranked as the caller holds them, so that rounding cannot differ from the simulation's.
            return self.inner_tasks(a, b, self.make_copies(*flip(a, b, plan), plan)), None
        copies, slots = self.make_copies(a, b, plan), self.slots(len(a))
        a, b = a.to(plan.dtype), b.to(plan.dtype)
        ranks, index = copies.in_slots(self.workers, slots, a)

        def batches(workers: Sequence[int]) -> Iterator[Batch]:
            for _, group in group_by_size(workers, np.full(len(workers), slots), sum(b.shape)):
                rows = index.index_select(0, kernels.upload(np.array(group), index))
                left = a.index_select(0, rows.flatten()).unflatten(0, rows.shape)
                yield Batch(group, left, b.expand(len(group), *b.shape))

        return Tasks(self.workers, batches), _Rows(copies, ranks)

    def decode(self, replies: Mapping[int, Tensor], state: Any) -> Tensor:
        if state is None:
            return super().decode(replies, state)
        (copies, ranks), rows = state, torch.cat([*replies.values()])
        arrived = ranks.index_select(0, kernels.upload(np.array(list(replies)), ranks)).flatten()
        # A row's copies are identical, so any one will do. The extra row n collects the unused slots.
        by_rank = rows.new_zeros(len(copies.order) + 1, rows.shape[1]).index_copy_(0, arrived, rows)[:-1]
        by_rank.mul_(kernels.upload(self._row_gains(copies, len(replies)), rows).unsqueeze(1))
        return torch.empty_like(by_rank).index_copy_(0, kernels.upload(copies.order, rows), by_rank)

    def estimate(self, a: Tensor, b: Tensor, outcome: Outcome) -> Tensor:
        copies = self.make_copies(a, b, outcome.plan)
        if outcome.plan.kind != "input_grad":
            return self.inner_estimate(a, b, copies, outcome)
        slots, replied = self.slots(len(a)), outcome.replies
        arrived = copies.held_by(replied, self.workers, slots) > 0
        index, scale = copies.chosen(self._row_gains(copies, len(replied)) * arrived, len(replied) * slots)
        return kernels.row_product(
            a, b, index, scale if outcome.gains is None else scale * outcome.gains.item()
        )

    def _row_gains(self, copies: Copies, replies: int) -> Any:
        """(n,) one over the chance that some copy of each row is among this many replies."""
        table, counts = _one_over_chances(self.workers, replies), copies.edges[1:] - copies.edges[:-1]
        if isinstance(counts, Tensor):
            gains = kernels.upload(table, copies.divisors).index_select(0, counts)
            return gains.div_(copies.divisors.clamp(max=1))
        return table[counts] / np.minimum(copies.divisors, 1.0)  # with a mean under one copy, it may get none


@functools.lru_cache(1024)
def _one_over_chances(workers: int, replies: int) -> np.ndarray:
    """[c] is 1 / (1 − C(W − c, j) / C(W, j)): one over the chance that one of c copies arrives. [0] is 0."""
    left = workers - np.arange(workers)
    return np.concatenate([[0], 1 / (1 - np.cumprod((left - replies).clip(0) / left))])

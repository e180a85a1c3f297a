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

from ...kernels.matrices import Matrices
from ...kernels.moving import upload
from ...kernels.operands import INPUT_GRAD, Operands
from ...kernels.terms import INNER, ROWS, Term, Terms
from ..copies import Copies, copies_by_importance
from ..plan import Outcome, Plan, Shape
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

    def make_copies(self, operands: Operands, plan: Plan) -> Copies:
        """The copies of the rows for an input's gradient, and otherwise of the inner indices."""
        ranked = operands.ranked(ROWS if plan.kind == INPUT_GRAD else INNER)
        slots = self.slots(len(ranked[0]))
        return copies_by_importance(ranked, slots=slots, workers=self.workers, draw=plan.draws.code[0])

    def encode(self, a: Tensor, b: Tensor, plan: Plan) -> tuple[Tasks, Any]:
        if plan.kind != INPUT_GRAD:
            return super().encode(a, b, plan)
        copies, slots = self.make_copies(Matrices(a, b), plan), self.slots(len(a))
        ranks, index = copies.in_slots(self.holders(plan), slots, a)

        def batches(workers: Sequence[int]) -> Iterator[Batch]:
            for _, group in group_by_size(workers, np.full(len(workers), slots), sum(b.shape)):
                rows = index.index_select(0, upload(np.array(group), index))
                left = a.index_select(0, rows.flatten()).unflatten(0, rows.shape)
                yield Batch(group, left, b.expand(len(group), *b.shape))

        return Tasks(self.workers, batches), _Rows(copies, ranks)

    def decode(self, replies: Mapping[int, Tensor], state: Any) -> Tensor:
        if state is None:
            return super().decode(replies, state)
        (copies, ranks), rows = state, torch.cat([*replies.values()])
        arrived = ranks.index_select(0, upload(np.array(list(replies)), ranks)).flatten()
        # A row's copies are identical, so any one will do. The extra row n collects the unused slots.
        by_rank = rows.new_zeros(len(copies.order) + 1, rows.shape[1]).index_copy_(0, arrived, rows)[:-1]
        by_rank.mul_(upload(self._row_gains(copies, len(replies)), rows).unsqueeze(1))
        return torch.empty_like(by_rank).index_copy_(0, upload(copies.order, rows), by_rank)

    def _terms(self, outcome: Outcome, operands: Operands) -> Terms:
        if outcome.plan.kind != INPUT_GRAD:
            return super()._terms(outcome, operands)
        copies, slots = self.make_copies(operands, outcome.plan), self.slots(operands.shape[0])
        arrived, replies = (
            copies.held_by(self.holders(outcome.plan)[outcome.replies], self.workers, slots) > 0,
            len(outcome.replies),
        )
        return [
            Term(copies.chosen(self._row_gains(copies, replies, outcome.gain) * arrived, replies * slots))
        ]

    def _row_gains(self, copies: Copies, replies: int, gain: float = 1.0) -> Any:
        """(n,) `gain` over the chance that some copy of each row is among this many replies."""
        table = gain * _one_over_chances(self.workers, replies)
        if isinstance(copies.counts, Tensor):
            return upload(table, copies.chances).index_select(0, copies.counts).div_(copies.chances)
        return table[copies.counts] / copies.chances

    def _picks_inner_indices(self, kind: str) -> bool:
        return kind != INPUT_GRAD and super()._picks_inner_indices(kind)

    def _work(self, shape: Shape | None, kind: str) -> Sequence[float]:
        return super()._work((1, shape[0], 1) if shape and kind == INPUT_GRAD else shape, kind)


@functools.lru_cache(1024)
def _one_over_chances(workers: int, replies: int) -> np.ndarray:
    """[c] is 1 / (1 − C(W − c, j) / C(W, j)): one over the chance that one of c copies arrives. [0] is 0."""
    left = workers - np.arange(workers)
    return np.concatenate([[0], 1 / (1 - np.cumprod((left - replies).clip(0) / left))])

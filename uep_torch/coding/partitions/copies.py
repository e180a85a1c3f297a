"""How `weighted` deals copies of inner indices to workers."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np
import torch
from torch import Tensor

from ..plan import Plan, Shape
from . import host
from .base import Batch, Cut, Partition, batches
from .inner import InnerCut, inner_product
from .ranking import upload, weights

#: Lighter indices, dead ones included, are raised to this share of the heaviest, so that slots always fill.
_LEAST_WEIGHT = 1e-6
#: Copies are summed in units of 2^-_BITS. Whole numbers keep each count within [1, W] after rounding.
_BITS = 24


class IndexCopies(Partition):
    """The whole product is one unknown. Each worker has ceil(n / K) slots, and each slot holds one index."""

    blocks = 1

    def __init__(self, parts: int, workers: int) -> None:
        self.parts, self.workers = parts, workers

    def slots(self, length: int) -> int:
        return -(-length // self.parts)

    def work(self, windows: np.ndarray, shape: Shape | None) -> np.ndarray:
        return np.full(1, self.slots(shape[1]) * self.parts / shape[1] if shape else 1.0)

    def deal(self, a: Tensor, b: Tensor) -> tuple[Tensor, Tensor]:
        """The inner indices from the heaviest down, and (n + 1,) edges: index i has copies edges[i:i + 2].

        Copy c goes to worker c mod W. No index has more than W copies, so no worker holds one twice.
        """
        if host.is_small(a, b):
            ranked, edges = self._small_deal(a, b)
            return torch.from_numpy(ranked), torch.from_numpy(edges)
        n = a.shape[1]
        weight, order = weights(a, 0, "l2").mul_(weights(b, 1, "l2")).sort(descending=True, stable=True)
        weight = (weight / weight[0]).nan_to_num_(1.0).clamp_(min=_LEAST_WEIGHT).double()
        copies = fill(weight, self.workers * self.slots(n), self.workers)
        running = copies.mul_(1 << _BITS).long().cumsum(0).add_(1 << (_BITS - 1)).bitwise_right_shift_(_BITS)
        return order, torch.constant_pad_nd(running.clamp_(max=self.workers * self.slots(n)), (1, 0))

    def _small_deal(self, a: Tensor, b: Tensor) -> tuple[np.ndarray, np.ndarray]:
        n, total = a.shape[1], self.workers * self.slots(a.shape[1])
        order, weight = host.index_order(a, b, "l2")
        heaviest = weight.item(order[0])
        if heaviest == np.inf:
            weight, heaviest = np.isinf(weight).astype(float), 1.0
        weight = np.maximum(weight[order], heaviest * _LEAST_WEIGHT) if heaviest > 0 else np.ones(n)
        edges = np.empty(n + 1, np.int64)
        edges[0], edges[1:] = 1 << (_BITS - 1), _small_fill(weight, total, self.workers, 1 << _BITS)
        return order, edges.cumsum() >> _BITS

    def multiply_recovered(self, a: Tensor, b: Tensor, plan: Plan) -> Tensor:
        n, replies = a.shape[1], len(plan.replies)
        factor = self.workers / replies * (1.0 if plan.gains is None else plan.gains.item())
        replied = np.zeros(self.workers * self.slots(n) + 1, dtype=np.int64)
        for worker in plan.replies:
            replied[1 + worker :: self.workers] = 1
        before = replied.cumsum()  # [c] copies that arrived, among the first c
        if host.is_small(a, b):
            ranked, bounds = self._small_deal(a, b)
            counts = before[bounds]
            shares = (counts[1:] - counts[:-1]) / (bounds[1:] - bounds[:-1])
            (some,) = shares.nonzero()
            return host.inner_product(a, b, ranked[some], shares[some] * factor)
        order, edges = self.deal(a, b)
        arrived = upload(before, a).index_select(0, edges).diff()
        scale = arrived.double().div_(edges.diff()).mul_(factor).to(a.dtype)
        # At most this many indices have a copy that arrived. The count comes from the plan, not from values.
        if (count := replies * self.slots(n)) < n:
            scale, kept = scale.topk(count, sorted=False)
            order = order.index_select(0, kept)
        return inner_product(a, b, order, scale)

    def cut(self, a: Tensor, b: Tensor) -> Cut:
        return _CopyCut(self, a, b)


def fill(weight: Tensor, total: int, most: int) -> Tensor:
    """clip(t·weight, 1, most), with t such that it sums to `total`. `weight` is positive and descending.

    The sum is piecewise linear in t. Its slope gains w_i at t = 1 / w_i, and loses it at t = most / w_i.
    """
    inverse = weight.reciprocal()
    knots, order = torch.cat([inverse, inverse * most]).sort()
    slopes = torch.cat([weight, -weight]).index_select(0, order).cumsum(0)[:-1].clamp_(min=1e-300)
    widths = knots.diff()
    rises = slopes * widths
    missing = (total - weight.shape[0]) - (rises.cumsum(0) - rises)
    t = knots[0] + missing.div_(slopes).clamp_(min=0).minimum(widths).sum()
    return (weight * t).clamp_(1, most)


def _small_fill(weight: np.ndarray, total: int, most: int, unit: int) -> np.ndarray:
    """`fill`, times `unit`. It may branch on values, and so needs far fewer calls.

    With no upper limit, t is the least of those at which just the j heaviest have over one copy. Indices that
    this takes past the limit are held there, which only raises t for the rest.
    """
    n, held, t = len(weight), 0, 0.0
    while held < n:
        spare = total - held * most - (n - held)
        candidates = np.arange(spare + 1.0, spare + 1 + n - held) / weight[held:].cumsum()
        t = candidates.item(candidates.argmin())
        if t * weight.item(held) <= most:
            break
        held += int(np.count_nonzero(weight[held:] * t > most))
    copies = np.maximum(weight * (t * unit), unit)
    copies[:held] = most * unit
    return copies


class _CopyCut(InnerCut):
    def __init__(self, copies: IndexCopies, a: Tensor, b: Tensor) -> None:
        super().__init__(a, b)
        order, edges = copies.deal(a, b)
        n = a.shape[1]
        places = torch.arange(copies.workers * copies.slots(n), device=a.device)
        ranks = torch.searchsorted(edges[1:], places, right=True)  # n for a slot that is left over
        scale = torch.constant_pad_nd(edges.diff().to(self.rows.dtype).reciprocal_(), (0, 1))
        self.scale = scale.index_select(0, ranks).view(-1, copies.workers).t()
        self.index = order.index_select(0, ranks.clamp_(max=n - 1)).view(-1, copies.workers).t()

    def tasks(self, plan: Plan, workers: Sequence[int]) -> Iterator[Batch]:
        for _, group in batches(workers, np.full(len(workers), self.index.shape[1]), self.elements):
            rows = upload(np.array(group), self.index)
            yield self.batch(group, self.index.index_select(0, rows), self.scale.index_select(0, rows))

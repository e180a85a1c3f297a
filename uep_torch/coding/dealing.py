"""Copies of rows or inner indices, dealt round workers."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .. import kernels

#: Copies are counted in units of 2^-BITS. Whole numbers keep rounding out of their running sum.
BITS = 24
_ONE = 1 << BITS
_running_sum = np.add.accumulate  # on a small batch `cumsum` takes twice as long


class Deal(NamedTuple):
    """Copies of n indices, dealt round W workers: copy c goes to worker c mod W.

    No index has more than W copies, so no worker holds one twice. The fields are NumPy arrays or tensors,
    as those of `kernels.Ranked` are.

    Attributes:
        order: (n,) the indices, from the heaviest down.
        edges: (n + 1,) the index of rank i has the copies from `edges[i]` up to `edges[i + 1]`.
        divisors: (n,) positive. A copy is scaled by one over this.
    """

    order: Any
    edges: Any
    divisors: Any

    def arrivals(self, replied: Sequence[int], workers: int, slots: int) -> Any:
        """(n,) the copies of each index that these workers hold."""
        held = np.zeros(workers * slots + 1, dtype=np.int64)
        for worker in replied:
            held[1 + worker :: workers] = 1
        before = _running_sum(held)  # [c] copies that arrived, among the first c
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

    def in_slots(self, workers: int, slots: int, like: Tensor) -> tuple[Tensor, Tensor]:
        """(workers, slots) the rank in each slot, and its index. A slot that is left over has rank n."""
        order, edges = kernels.upload(self.order, like), kernels.upload(self.edges, like)
        ranks = torch.searchsorted(edges[1:], torch.arange(workers * slots, device=like.device), right=True)
        index = order.index_select(0, ranks.clamp(max=len(order) - 1))
        return ranks.view(slots, workers).t(), index.view(slots, workers).t()


def deal_by_importance(ranked: kernels.Ranked, *, slots: int, workers: int, draw: int) -> Deal:
    """Systematic sampling: an index is due `workers`·min(1, t·weight) copies, where t fills the slots.

    Their running sum is shifted by `draw`, a uniform 32-bit number, and rounded down. So an index gets what
    it is due on average. If a weight is inf or NaN, only such indices are dealt, and every worker holds one.
    """
    order, weight = ranked
    offset, total = draw >> (32 - BITS), workers * slots
    if isinstance(weight, Tensor):
        units = (
            _chances_on_device(weight, slots).mul_(workers * _ONE).ceil_().long().clamp_(max=workers * _ONE)
        )
        running = torch.constant_pad_nd(units, (1, 0)).cumsum(0).add_(offset)
        edges = running.bitwise_right_shift_(BITS).clamp_(max=total)
        divisors = torch.where(units < _ONE, units.clamp(min=1) / _ONE, edges.diff().clamp_(min=1))
        return Deal(order, edges, divisors.to(weight.dtype))
    # Whole units are exact in float64 too, and NumPy takes a Python float twice as quickly as an int.
    due = np.empty(len(weight) + 1)
    due[0], due[1:] = offset, np.ceil(_chances_on_host(weight, slots) * float(workers * _ONE))
    due *= 1 / _ONE
    bounds = np.minimum(np.floor(_running_sum(due)), float(total))
    divisors = np.minimum(np.maximum(due[1:], 1 / _ONE), 1.0) * np.maximum(bounds[1:] - bounds[:-1], 1.0)
    return Deal(order, bounds.astype(np.int64), divisors)


def _chances_on_host(weight: np.ndarray, slots: int) -> np.ndarray:
    """min(1, t·weight) that sums to `slots`, or 1 for each live index if those are too few to fill them.

    Holding the k heaviest at 1 would give t = (slots − k) / (the weight of the rest). The largest is the one.
    """
    if not weight.item(0) < np.inf:
        weight = (~np.isfinite(weight)).astype(float)
    if not weight.item(slots - 1):
        return (weight > 0).astype(float)
    candidates = np.arange(1.0, slots + 1) / _running_sum(weight[::-1])[-slots:]
    return np.minimum(weight * candidates.item(candidates.argmax()), 1.0)


def _chances_on_device(weight: Tensor, slots: int) -> Tensor:
    """`_chances_on_host`, with no branch on values and no float64."""
    finite = weight.isfinite()
    weight = torch.where(finite[0], weight / weight[0], ~finite).nan_to_num_(0.0)
    rest = weight.flip(0).cumsum(0)[-slots:]
    t = (torch.arange(1, slots + 1, device=weight.device) / rest).max()
    return (weight * t).nan_to_num_(0.0).clamp_(max=1)

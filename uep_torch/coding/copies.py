"""How many copies of each row or inner index a sampler makes, and which workers hold them."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..kernels.moving import upload
from ..kernels.terms import Pick

#: Copies are counted in fixed point, in units of 2^-BITS, so that their running sum has no rounding error.
BITS = 24
_ONE = 1 << BITS


class Copies(NamedTuple):
    """Copies of n indices, assigned to W workers in turn: copy c goes to worker c mod W.

    No index has more than W copies, so no worker holds one twice. The fields are NumPy arrays or tensors,
    as those of `Operands.ranked` are.

    Attributes:
        order: (n,) the indices, from the largest weight down.
        edges: (n + 1,) the index of rank i has the copies from `edges[i]` up to `edges[i + 1]`.
        counts: (n,) the number of copies of each.
        chances: (n,) the positive chance that each had of any copy, or None if that is 1.
    """

    order: Any
    edges: Any
    counts: Any
    chances: Any = None

    def divisors(self) -> Any:
        """(n,) the positive number by which each copy of an index is divided."""
        if self.chances is None:
            return self.counts
        return (
            self.counts.clamp(1) if isinstance(self.counts, Tensor) else np.maximum(self.counts, 1)
        ) * self.chances

    def held_by(self, replied: np.ndarray, workers: int, slots: int) -> Any:
        """(n,) how many copies of each index these workers hold."""
        held = np.zeros(workers * slots + 1, dtype=np.int64)
        for worker in replied.tolist():
            held[1 + worker :: workers] = 1
        before = held.cumsum()  # [c] how many of the first c copies they hold
        if isinstance(self.edges, Tensor):
            return upload(before, self.edges).index_select(0, self.edges).diff()
        counts = before[self.edges]
        return counts[1:] - counts[:-1]

    def chosen(self, scale: Any, most: int) -> Pick:
        """The indices whose `scale` is not zero, of which there are at most `most`."""
        if isinstance(scale, np.ndarray):
            (kept,) = scale.nonzero()
            return Pick(self.order[kept], scale[kept])
        if most >= len(scale):
            return Pick(self.order, scale)
        scale, kept = scale.topk(most, sorted=False)  # a fixed size, so that the host need not read values
        return Pick(self.order.index_select(0, kept), scale)

    def in_slots(self, holders: np.ndarray, slots: int, like: Tensor) -> tuple[Tensor, Tensor]:
        """(workers, slots) the rank in each of these workers' slots, and its index. An unused one has n."""
        order, edges = upload(self.order, like), upload(self.edges, like)
        ranks = torch.searchsorted(
            edges[1:], upload(holders[:, None] + len(holders) * np.arange(slots), like), right=True
        )
        return ranks, order.take(ranks.clamp(max=len(order) - 1))


def copies_by_importance(ranked: tuple[Any, Any], *, slots: int, workers: int, draw: int) -> Copies:
    """Systematic sampling: an index gets `workers`·min(1, t·weight) copies on average; t fills the slots.

    The running sum of those numbers is shifted by `draw`, a uniform 32-bit integer, and rounded down. If a
    weight is inf or NaN, such indices get their copies first, so that every reply shows the overflow.
    """
    order, weight = ranked
    offset, total = draw >> (32 - BITS), workers * slots
    if isinstance(weight, Tensor):
        units = weight.new_full((len(weight) + 1,), offset)  # float32 holds its 24 bits
        _units_on_device(weight, slots, workers, out=units[1:])
        edges = units.cumsum(0, dtype=torch.int64).bitwise_right_shift_(BITS).clamp_(max=total)
        return Copies(order, edges, edges.diff(), units[1:].clamp(1, _ONE).div_(_ONE))
    due = np.empty(len(weight) + 1)  # whole units are exact in float64 too
    due[0], due[1:] = offset, np.ceil(_chances_on_host(weight, slots) * (workers * _ONE))
    due /= _ONE
    bounds = np.minimum(np.floor(due.cumsum()), total).astype(np.int64)
    return Copies(order, bounds, bounds[1:] - bounds[:-1], np.minimum(np.maximum(due[1:], 1 / _ONE), 1.0))


def _chances_on_host(weight: np.ndarray, slots: int) -> np.ndarray:
    """min(1, t·weight) that sums to `slots`, or 1 for each nonzero weight if those are fewer than `slots`.

    Capping the k largest at 1 would give t = (slots − k) / (the sum of the other weights). The right t is the
    largest of these.
    """
    if not weight[0] < np.inf:
        weight = (~np.isfinite(weight)).astype(float)
    if not weight[slots - 1]:
        return (weight > 0).astype(float)
    candidates = np.arange(1.0, slots + 1) / weight[::-1].cumsum()[-slots:]
    return np.minimum(weight * candidates.max(), 1.0)


def _units_on_device(weight: Tensor, slots: int, workers: int, *, out: Tensor) -> None:
    """`_chances_on_host` in units, rounded up, with no branch on values, no float64 and few launches."""
    most, whole = torch.finfo(weight.dtype).max / 2**32, workers * _ONE
    weight = weight.nan_to_num(most, most)
    places = torch.arange(1, slots + 1, dtype=weight.dtype, device=weight.device)
    torch.div(weight, weight.flip(0).cumsum(0)[-slots:].div_(places).amin(), out=out)
    out.nan_to_num_(0.0).clamp_(max=1).mul_(whole).ceil_()

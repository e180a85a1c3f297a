"""`weighted`: unequal protection index by index, on the inner dimension."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from ...kernels.operands import Operands
from ...kernels.terms import INNER
from ..copies import BITS, Copies
from ..plan import Plan
from ..sampler import Sampler

#: Smaller weights, zeros included, are raised to this fraction of the largest, so that the slots always fill.
_LEAST_WEIGHT = 1e-6
_HALF = 1 << (BITS - 1)


class Weighted(Sampler):
    """Every index gets from 1 to W copies, by its weight, so all replies together give the exact product.

    Each worker has ceil(n / K) slots. Index m gets clip(t·w_m, 1, W) copies, with t chosen to fill them, and
    the copies go to the workers in turn. It builds on the importance-sampled product of Drineas, Kannan and
    Mahoney (2006).
    """

    @classmethod
    def workers_wanted(cls, workers: int, blocks: int) -> str | None:
        return f"at least {blocks}" if workers < blocks else None

    def make_copies(self, operands: Operands, plan: Plan) -> Copies:
        order, weight = operands.ranked(INNER)
        total = self.workers * self.slots(len(order))
        if isinstance(weight, Tensor):
            edges = _edges_on_device(weight, total, self.workers)
            return Copies(order, edges, edges.diff().to(weight.dtype))
        bounds = _edges_on_host(weight, total, self.workers)
        return Copies(order, bounds, bounds[1:] - bounds[:-1])

    def _surely_exact(self, received: int) -> bool:
        return received == self.workers


def _edges_on_host(weight: np.ndarray, total: int, most: int) -> np.ndarray:
    """The rounded running sum of clip(t·weight, 1, most), with t such that it ends at `total`.

    With no upper limit, t is the least of those at which just the j largest weights get more than one copy.
    Indices that this takes past the limit are capped there, which only raises t for the rest.
    """
    n, largest = len(weight), weight[0]
    if largest == np.inf:
        weight, largest = np.isinf(weight).astype(float), 1.0
    weight = np.maximum(weight, largest * _LEAST_WEIGHT) if largest > 0 else np.ones(n)
    held, t = 0, 0.0
    while held < n:
        spare = total - held * most - (n - held)
        candidates = np.arange(spare + 1.0, spare + 1 + n - held) / weight[held:].cumsum()
        t = candidates.min()
        if t * weight[held] <= most:
            break
        held += int(np.count_nonzero(weight[held:] * t > most))
    units = np.empty(n + 1, np.int64)
    units[0], units[1:] = _HALF, np.maximum(weight * (t * (1 << BITS)), 1 << BITS)
    units[1 : held + 1] = most << BITS
    return units.cumsum() >> BITS


def _edges_on_device(weight: Tensor, total: int, most: int) -> Tensor:
    """`_edges_on_host`, with no branch on values and no float64.

    The sum is piecewise linear in t. Its slope gains w_i at t = 1 / w_i, and loses it at t = most / w_i.
    """
    n = len(weight)
    weight = (weight / weight[0]).nan_to_num_(1.0).clamp_(min=_LEAST_WEIGHT)
    inverse = weight.reciprocal()
    knots, order = torch.cat([inverse, inverse * most]).sort(stable=True)
    # Summed from the smallest weight up, to avoid cancellation.
    tails = torch.constant_pad_nd(weight.flip(0).cumsum(0).flip(0), (0, 1))
    entered, left = (order < n).cumsum(0), (order >= n).cumsum(0)
    slopes = (tails.index_select(0, left) - tails.index_select(0, entered))[:-1].clamp_(min=1e-30)
    widths = knots.diff()
    missing = (total - n) - torch.constant_pad_nd((slopes * widths).cumsum(0), (1, -1))
    t = knots[0] + missing.div_(slopes).clamp_(min=0).minimum(widths).sum()
    units = (weight * t).clamp_(1, most).mul_(1 << BITS).long()
    edges = torch.constant_pad_nd(units, (1, 0)).cumsum(0).add_(_HALF).bitwise_right_shift_(BITS)
    # Rounding may overfill the slots. Every index still keeps a copy.
    return edges.minimum(torch.arange(total - n, total + 1, device=weight.device))

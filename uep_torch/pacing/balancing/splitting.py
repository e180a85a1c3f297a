"""Splitting a global batch so that the ranks end together. It is arithmetic on measured costs."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

#: Limits on the wait for data that are tried, when that wait and the compute add up.
_WAITS_TRIED = 16
#: With lengths, the shortest step is searched for in this many rounds, each of which tries this many times.
_ROUNDS, _TIMES_TRIED = 4, 16


class Cost(NamedTuple):
    """A rank's seconds for one batch: `fixed`, plus `data` an example, plus `compute` a unit of work."""

    fixed: float = 0.0
    data: float = 0.0
    compute: float = 1.0


class BatchSplit(NamedTuple):
    """Each rank's number of examples, and with lengths the ranks in turn, from the longest examples down."""

    sizes: list[int]
    order: list[int]


class Problem(NamedTuple):
    """One global batch to split.

    Attributes:
        total: Its examples.
        most: Each rank's bound.
        lengths: The examples' lengths in descending order, or None if all count alike.
        met: The ranks meet before the forward pass. A step then takes the longest wait for data plus the
            longest compute, and not the longest sum of the two.
        least: The smallest batch, where the global one allows it.
        multiple_of: Each rank's number of examples is a multiple of this, where the global batch allows it.
    """

    total: int
    most: Sequence[int]
    lengths: Sequence[float] | np.ndarray | None = None
    met: bool = False
    least: int = 1
    multiple_of: int = 1

    def solve(self, costs: Sequence[Cost]) -> BatchSplit:
        """The split with the shortest step."""
        if self.multiple_of > 1:
            return self._solve_in_groups(costs)
        most = np.minimum(self.most, self.total)
        least = np.minimum(most, min(self.least, self.total // len(most)))
        if not (self.met and any(cost.data for cost in costs)):
            return self._equalise(
                [Cost(compute=c.compute) for c in costs] if self.met else costs, least, most[None]
            )[0]
        fixed, data, _ = np.array(costs).T
        waits = fixed[:, None] + data[:, None] * np.arange(1, most.max() + 1)
        compute_only = [Cost(compute=cost.compute) for cost in costs]
        quickest = np.array(
            _fill(np.where(np.arange(most.max()) < most[:, None], waits, np.inf), least, self.total)
        )
        tried = np.linspace((fixed + data * quickest).max(), (fixed + data * most).max(), _WAITS_TRIED)
        bounds = np.unique(np.clip((waits <= tried[:, None, None]).sum(2), quickest, most), axis=0)
        table = np.array(costs)
        return min(self._equalise(compute_only, least, bounds), key=lambda split: self.seconds(table, split))

    def _solve_in_groups(self, costs: Sequence[Cost]) -> BatchSplit:
        size, ranks = self.multiple_of, len(self.most)
        if self.total % (size * ranks):  # a short last batch, which plain DDP would not divide either
            return self._replace(multiple_of=1, lengths=None).solve([Cost()] * ranks)
        groups = Problem(
            self.total // size,
            [bound // size for bound in self.most],
            None if self.lengths is None else self.lengths[::size],
            self.met,
            -(-self.least // size),
        )
        sizes, order = groups.solve([Cost(c.fixed, c.data * size, c.compute * size) for c in costs])
        return BatchSplit([count * size for count in sizes], order)

    def work(self, split: BatchSplit) -> np.ndarray:
        """(ranks,) each rank's padded tokens, or its examples if there are no lengths."""
        work = np.array(split.sizes, dtype=float)
        if self.lengths is not None:
            in_turn = np.array(split.sizes)[split.order]
            work[split.order] *= np.asarray(self.lengths)[in_turn.cumsum() - in_turn]
        return work

    def seconds(self, costs: Sequence[Cost] | np.ndarray, split: BatchSplit) -> float:
        """The predicted time of a step."""
        fixed, data, compute = np.asarray(costs).T
        before, after = fixed + data * split.sizes, compute * self.work(split)
        return float(before.max() + after.max() if self.met else (before + after).max())

    def _equalise(self, costs: Sequence[Cost], least: np.ndarray, bounds: np.ndarray) -> list[BatchSplit]:
        """For each row of (rows, ranks) bounds, the split with which the ranks end most nearly together."""
        table = np.array(costs)
        if self.lengths is None:
            (fixed, data, compute), counts = table.T[..., None], np.arange(1, bounds.max() + 1)
            times = np.where(counts <= bounds[..., None], fixed + (data + compute) * counts, np.inf)
            return [BatchSplit(_fill(each, least, self.total), list(range(len(costs)))) for each in times]
        # The longest examples pad least in a small batch, which is a slow rank's. But a few very long ones
        # may be too much for it, so both orders are tried.
        slowest_first = np.lexsort((bounds, np.broadcast_to(-table[:, 2], bounds.shape)))
        orders = np.concatenate([slowest_first, slowest_first[:, ::-1]])
        found, apart = self._cut(table, orders, least, np.tile(bounds, (2, 1))), self._replace(met=False)
        pairs = zip(found[: len(bounds)], found[len(bounds) :], strict=True)
        return [min(pair, key=lambda split: apart.seconds(table, split)) for pair in pairs]

    def _cut(
        self, costs: np.ndarray, orders: np.ndarray, least: np.ndarray, most: np.ndarray
    ) -> list[BatchSplit]:
        """Cut the sorted examples into one run a rank, in the least time within which all find a place.

        Args:
            orders, most: (rows, ranks). Each row is a search of its own, and all run at once.
        """
        lengths, rows = np.asarray(self.lengths), np.arange(len(orders))
        # From here on the first axis is a rank's turn, the second the row, and the third the time tried.
        fixed, data, compute = costs[orders].T[..., None]
        least, most = least[orders].T[..., None], most[rows[:, None], orders].T[..., None]
        last_end = self.total - least[::-1].cumsum(0)[::-1] + least  # later ranks must still get their least
        low, high = np.zeros(len(rows)), 1.01 * (fixed + (data + compute * lengths[0]) * most).max(0)[:, 0]
        for _ in range(_ROUNDS):
            seconds = np.linspace(low, high, _TIMES_TRIED + 1, axis=1)
            ends = [np.zeros(seconds.shape, dtype=int)]
            for turn, budget in enumerate(seconds - fixed):
                fits = (budget / (data[turn] + compute[turn] * lengths[ends[-1]])).astype(int)
                size = np.minimum(np.maximum(fits, least[turn]), most[turn])
                ends.append(np.minimum(ends[-1] + size, last_end[turn]))
            first = (ends[-1] == self.total).argmax(1)
            low, high = seconds[rows, (first - 1).clip(0)], seconds[rows, first]
        sizes = np.empty_like(orders)
        sizes[rows[:, None], orders] = np.diff(ends, axis=0)[:, rows, first].T
        return [BatchSplit(*pair) for pair in zip(sizes.tolist(), orders.tolist(), strict=True)]


def _fill(times: np.ndarray, least: np.ndarray, total: int) -> list[int]:
    """Give out examples one by one, each to the rank that would end soonest with it.

    Args:
        times: (ranks, most) when each rank would end with 1, 2, ... examples; `inf` past its bound.
    """
    times = np.where(np.arange(times.shape[1]) < least[:, None], -np.inf, times)
    chosen = np.argsort(times, axis=None, kind="stable")[:total]
    return np.bincount(chosen // times.shape[1], minlength=len(times)).tolist()


def positions(split: BatchSplit, by_length: bool) -> list[list[int]]:
    """Each rank's positions in the global batch.

    Args:
        by_length: They count the examples from the longest down. Otherwise a rank keeps what
            `DistributedSampler` gives it, less or plus the examples that have to move.
    """
    sizes, ranks = split.sizes, len(split.sizes)
    if by_length:
        starts = dict(
            zip(split.order, itertools.accumulate([0, *(sizes[r] for r in split.order)]), strict=False)
        )
        return [list(range(starts[rank], starts[rank] + sizes[rank])) for rank in range(ranks)]
    total = sum(sizes)
    plain = [range(rank, total, ranks) for rank in range(ranks)]
    moved = iter([position for own, size in zip(plain, sizes, strict=True) for position in own[size:]])
    return [
        [*own[:size], *itertools.islice(moved, max(0, size - len(own)))]
        for own, size in zip(plain, sizes, strict=True)
    ]

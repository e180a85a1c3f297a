"""The plan of one product: windows, coefficients and arrival times, all drawn from one seed."""

from __future__ import annotations

import bisect
import functools
import math
from typing import TYPE_CHECKING

import numpy as np
import torch

from ..checks import DTYPES
from .decoder import in_row_space, surely_well_conditioned, well_conditioned
from .normals import Normals, shake_128

if TYPE_CHECKING:
    from ..config import UEPConfig
    from .scheme import Scheme

Shape = tuple[int, int, int]
#: A plan's uniform draws are whole numbers below this.
DRAW_RANGE = 1 << 32


def working_dtype(dtype: torch.dtype) -> torch.dtype:
    """The dtype in which operands are coded: half precision is too coarse to decode."""
    return torch.float32 if dtype.itemsize < 4 else dtype


class Plan:
    """Everything random about one product, and what follows from it. It never depends on tensor values.

    A small layer's step is mostly planning, so the common case is plain Python on a hash of the seed,
    and the arrays are made only when they are asked for.

    Attributes:
        draws: Uniform numbers: one for each task's time, then one for each task's window.
        replies: The tasks that met the deadline.
        blocks: The recovered blocks, ascending.
        share: The share of the product that was recovered; 1 only if nothing is missing.
        gains: (blocks,) factors on recovered blocks, or None for all ones.
        flipped: The operands are Bᵀ and Aᵀ, and the result wanted is (A·B)ᵀ.
        checked: The coefficients have had a say in what some replies determine.
        waited: How long real workers were waited for, or None if they are simulated.
    """

    replies: list[int]
    blocks: tuple[int, ...]
    share: float
    gains: np.ndarray | None = None
    flipped = checked = False
    waited: float | None = None

    def __init__(self, scheme: Scheme, seed: int, work: tuple[float, ...] | None, eps: float) -> None:
        self.scheme, self.seed, self.work, self.eps = scheme, seed, work, eps
        self._stream = shake_128(b"%d" % seed)
        self.draws = scheme.draws.unpack(self._stream.digest(scheme.draws.size))

    @functools.cached_property
    def windows(self) -> list[int]:
        """Each task's window, as a row of `scheme.windows`."""
        return self.scheme.assign(self.draws[self.scheme.workers :])

    @functools.cached_property
    def times(self) -> np.ndarray:
        """(workers,) when each task replies; `inf` if it fails."""
        # The stream goes on with a third draw for each task: its turn among workers.
        draws = np.frombuffer(self._stream.digest(12 * self.scheme.workers), "<u4")
        luck, _, turn = (draws.reshape(3, -1) + 0.5) / DRAW_RANGE
        work = None if self.work is None else np.array(self.work)[self.windows]
        return self.scheme.arrivals.times(luck, turn, work)

    @functools.cached_property
    def coefficients(self) -> np.ndarray:
        """(workers, blocks) each task's combination."""
        return self.scheme.coefficients(Normals(self.seed), self.windows)

    def receive(self, replies: list[int]) -> None:
        """Take these tasks as the ones that replied, and work out what they determine."""
        self.replies = replies
        self.blocks, self.share = self.scheme.outcome(self, replies)

    def receive_by(self, deadline: float) -> None:
        scheme, draws = self.scheme, self.draws
        if scheme.arrivals.slowed:
            self.receive(np.flatnonzero((self.times <= deadline) & (self.times < math.inf)).tolist())
            return
        limits = scheme.draw_limits(deadline, self.work)  # a draw below F(deadline) is a time below it
        if len(limits) == 1:
            limit = limits[0]
            self.receive([task for task in range(scheme.workers) if draws[task] < limit])
        else:
            self.receive([task for task, window in enumerate(self.windows) if draws[task] < limits[window]])

    def solvable(self, workers: list[int], blocks: range) -> bool:
        """Whether these replies, which combine only these blocks, determine all of them accurately."""
        if len(workers) < len(blocks):
            return False
        if len(blocks) == 1:
            return True
        self.checked = True
        few = self.scheme.few_coefficients(self, workers, blocks)
        if few and surely_well_conditioned(few, self.eps):
            return True
        return well_conditioned(self.coefficients[workers, blocks.start : blocks.stop], self.eps)

    def determined(self, workers: list[int]) -> list[int]:
        """The blocks that these replies determine accurately, whatever they combine."""
        self.checked = True
        return in_row_space(self.coefficients[workers], self.eps)

    def completes(self, replies: list[int]) -> bool:
        """Whether these replies leave nothing missing."""
        return self.scheme.outcome(self, replies)[1] == 1

    def end_time(self) -> float:
        """When the server stops waiting: at the deadline, once all is decoded, or once no task is left."""
        scheme = self.scheme
        if self.waited is not None or not scheme.workers:
            return self.waited or 0.0
        if self.share < 1 and len(self.replies) < scheme.workers and not scheme.arrivals.may_fail:
            return float(scheme.config.tmax)
        times = self.times.tolist()
        if self.share < 1:
            return min(
                float(scheme.config.tmax), max([time for time in times if time < math.inf], default=0.0)
            )
        order, needed = sorted(self.replies, key=times.__getitem__), scheme.unknowns
        if needed < len(order) and not self.completes(order[:needed]):
            counts = range(len(order))
            needed = bisect.bisect_left(
                counts, True, needed + 1, key=lambda count: self.completes(order[:count])
            )
        return times[order[needed - 1]]


def draw_plan(config: UEPConfig, seed: int, shape: Shape, dtype: torch.dtype) -> Plan:
    """The plan of an (m, n) by (n, p) product, where `shape` is (m, n, p)."""
    scheme = config._scheme
    plan = Plan(scheme, seed, scheme.work(shape) if config.charge_work else None, _EPS[dtype])
    plan.receive_by(config.tmax)
    if config.rescale and plan.blocks:
        plan.gains = scheme.gains(plan.work)
    return plan


_EPS = {dtype: torch.finfo(working_dtype(dtype)).eps for dtype in DTYPES}

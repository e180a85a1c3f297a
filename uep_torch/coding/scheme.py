"""What every scheme provides, and the parts that they share."""

from __future__ import annotations

import bisect
import functools
import math
import struct
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import TYPE_CHECKING, ClassVar

import numpy as np

from ..registry import PARTITIONS
from . import decoder
from .arrivals import Arrivals, count_tables
from .decoder import System
from .normals import Normals
from .plan import DRAW_RANGE, Plan, Shape

if TYPE_CHECKING:
    from ..config import UEPConfig
    from .partitions import Partition

#: Plans behind a probability that has no closed form. Its standard error is at most 0.006.
ESTIMATE_DRAWS = 8192
Outcome = tuple[tuple[int, ...], float]


class Scheme(ABC):
    """A code, built once for a config.

    A *window* is a set of blocks. Each task is a combination of the blocks of one window.
    The defaults here describe a code whose workers draw windows at random, by `window_probs`.
    """

    #: Whether blocks are ranked and grouped by `class_sizes`.
    has_classes: ClassVar[bool] = False
    #: Whether a block is either recovered exactly or lost, which is what the loss formulas assume.
    blockwise: ClassVar[bool] = True
    #: `rescale` never divides by less than this: rare blocks would come back too large to train on.
    least_chance: ClassVar[float] = 0.1

    def __init__(self, config: UEPConfig) -> None:
        self.config = config
        partition = PARTITIONS[config.partition]
        #: K, the number of blocks that the config asks for.
        self.blocks: int = math.prod(config.grid) if partition.uses_grid else sum(config.class_sizes)
        default = self.default_workers(self.blocks)
        self.workers: int = default and (config.workers or default)
        self.arrivals = Arrivals(config, self.workers, self.blocks)
        self.partition = self.make_partition()
        #: What the decoder solves for: K blocks, unless the scheme brings a partition of its own.
        self.unknowns = self.partition.blocks
        self.windows, self.window_probs = self.make_windows()
        edges = np.cumsum(self.window_probs)[:-1] / self.window_probs.sum() * DRAW_RANGE
        self._window_at = functools.partial(bisect.bisect_right, np.ceil(edges).astype(int).tolist())
        self.draws = struct.Struct(f"<{2 * self.workers}I")
        self.work = functools.lru_cache(256)(self._work)
        self.draw_limits = functools.lru_cache(256)(self._draw_limits)
        self.gains = functools.lru_cache(256)(self._gains)

    @classmethod
    def default_workers(cls, blocks: int) -> int:
        return 15

    @classmethod
    def workers_wanted(cls, workers: int, blocks: int) -> str | None:
        """None if the scheme can use this many workers; otherwise what it needs, in words."""
        return None

    def make_partition(self) -> Partition:
        return PARTITIONS[self.config.partition](self.config, ranked=self.has_classes)

    def make_windows(self) -> tuple[np.ndarray, np.ndarray]:
        """(windows, unknowns) which blocks each window holds, and (windows,) how often each is used."""
        return np.ones((1, self.unknowns), dtype=bool), np.ones(1)

    def assign(self, draws: tuple[int, ...]) -> list[int]:
        """Each task's window, given a uniform draw below `DRAW_RANGE` for each."""
        return list(map(self._window_at, draws))

    def coefficients(self, normals: Normals, windows: list[int]) -> np.ndarray:
        """(workers, unknowns) each task's combination; zero outside its window."""
        return self.partition.random_coefficients(normals, self.workers) * self.windows[windows]

    def few_coefficients(self, plan: Plan, workers: list[int], blocks: range) -> list[list[float]] | None:
        """This part of the plan's coefficients, if making it alone is quicker than making them all."""
        return None

    @abstractmethod
    def systems(self, plan: Plan, replies: list[int]) -> list[System]:
        """What these replies determine. Blocks must come in ascending order."""

    def outcome(self, plan: Plan, replies: list[int]) -> Outcome:
        """The blocks that these replies recover, and their share of the product."""
        blocks = tuple([block for system in self.systems(plan, replies) for block in system.blocks])
        return blocks, self.share(len(replies), len(blocks))

    def decoder(self, plan: Plan) -> np.ndarray:
        """(unknowns, replies) the matrix that turns the plan's replies into blocks."""
        return decoder.solve(plan.coefficients, plan.replies, self.systems(plan, plan.replies))

    def share(self, replies: int, recovered: int) -> float:
        return recovered / self.unknowns

    @abstractmethod
    def recovery_table(self, window_probs: np.ndarray) -> np.ndarray | None:
        """(workers + 1, unknowns) each block's chance of recovery from 0, 1, ... replies.

        `window_probs` is the mix of windows among those replies. None if there is no closed form.
        """

    def _work(self, shape: Shape | None) -> tuple[float, ...]:
        """Each window's multiply-adds over 1/K of the product's. No shape means one that divides evenly."""
        return tuple(self.partition.work(self.windows, shape).tolist())

    def _draw_limits(self, deadline: float, work: tuple[float, ...] | None) -> list[int]:
        """The draw below which a task on each window is on time. One entry stands for all if they agree."""
        chances = self.arrivals.latency.cdf(deadline * self.arrivals.omega / np.array(work or [1.0]))
        limits = np.ceil(chances * DRAW_RANGE - 0.5).astype(int).tolist()
        return limits[:1] if len(set(limits)) == 1 else limits

    def closed_form(self, deadline: float, work: np.ndarray) -> np.ndarray | None:
        """(unknowns,) each block's chance of recovery by the deadline, if a formula gives it."""
        if not self.arrivals.alike and np.ptp(work) > 0:
            return None  # slow workers would reply with another mix of windows than quick ones
        replied = self.arrivals.chances(deadline, work) * self.window_probs
        mix = replied.sum(0) / replied.sum() if replied.any() else self.window_probs
        table = self.recovery_table(mix)
        return None if table is None else count_tables(replied.sum(1))[-1] @ table

    def chances_by(self, deadline: float, work: tuple[float, ...] | None) -> np.ndarray:
        """(unknowns,) each block's chance of recovery by the deadline: exact, or else estimated."""
        exact = self.closed_form(deadline, np.array(work or [1.0] * len(self.windows)))
        if exact is None:
            return self._estimate(work, lambda plan: plan.receive_by(deadline))
        return exact.clip(0, 1)

    def chances_from(self, received: int) -> np.ndarray:
        """(unknowns,) each block's chance of recovery from `received` replies."""
        table = self.recovery_table(self.window_probs)
        if table is None:
            return self._estimate(None, lambda plan: plan.receive(list(range(received))))
        return table[received].clip(0, 1)

    def _estimate(self, work: tuple[float, ...] | None, receive: Callable[[Plan], None]) -> np.ndarray:
        counts = np.zeros(self.unknowns)
        for seed in range(ESTIMATE_DRAWS):
            plan = Plan(self, seed, work, np.finfo(float).eps)
            receive(plan)
            counts[list(plan.blocks)] += 1
        return counts / ESTIMATE_DRAWS

    def _gains(self, work: tuple[float, ...] | None) -> np.ndarray | None:
        """(unknowns,) the factors by which `rescale` multiplies blocks, or None if all are 1."""
        return self.gains_for(self.chances_by(self.config.tmax, work))

    def gains_for(self, chances: np.ndarray) -> np.ndarray | None:
        return None if chances.min() > 1 - 1e-12 else 1 / chances.clip(self.least_chance)

    @functools.cached_property
    def lossless(self) -> bool:
        """Whether every product is recovered whole, whatever the draw."""
        if self.config.grad_threshold or self.config.value_threshold:
            return False
        if not self.workers:
            return True
        if self.config.tmax < math.inf or not isinstance(self.config.backend, str):
            return False
        return self.surely_complete(int((self.arrivals.chances(math.inf, np.ones(1)) == 1).sum()))

    def surely_complete(self, replies: int) -> bool:
        """Whether any `replies` replies recover everything."""
        table = self.recovery_table(self.window_probs)
        return table is not None and bool(table[replies].min() == 1)

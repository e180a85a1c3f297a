"""The plan of one product: windows, coefficients and arrival times, all drawn from one seed."""

from __future__ import annotations

import bisect
import hashlib
import math
import threading
from typing import TYPE_CHECKING

import numpy as np
import torch

from .decoder import System, well_conditioned

if TYPE_CHECKING:
    from ..config import UEPConfig
    from .scheme import Scheme

Shape = tuple[int, int, int]


class _Streams(threading.local):
    """One generator a thread, reseeded for each use: building a new one costs as much as a whole plan."""

    def __init__(self) -> None:
        self.bits = np.random.PCG64(0)
        self.generator = np.random.Generator(self.bits)
        self.state = dict(self.bits.state)

    def open(self, seed: int, purpose: bytes) -> np.random.Generator:
        digest = hashlib.blake2s(b"%d%b" % (seed, purpose), digest_size=16).digest()
        self.state["state"]["state"] = int.from_bytes(digest)  # type: ignore[index]
        self.bits.state = self.state  # type: ignore[assignment]
        return self.generator


_streams = _Streams()


def working_dtype(dtype: torch.dtype) -> torch.dtype:
    """The dtype in which operands are coded: half precision is too coarse to decode."""
    return torch.float32 if dtype.itemsize < 4 else dtype


class Plan:
    """Everything random about one product, and what follows from it. It never depends on tensor values.

    Attributes:
        windows: (workers,) each task's window, as a row of `scheme.windows`.
        times: (workers,) when each task replies; `inf` if it fails.
        replies: The tasks that met the deadline.
        systems: What those replies determine.
        blocks: The recovered blocks, ascending.
        flipped: The operands are Bᵀ and Aᵀ, and the result wanted is (A·B)ᵀ.
    """

    __slots__ = (
        "_coefficients", "blocks", "eps", "flipped", "gains", "replies", "scheme", "seed", "systems", "times",
        "windows",
    )  # fmt: skip

    def __init__(self, scheme: Scheme, seed: int, work: np.ndarray | None, eps: float) -> None:
        rng = _streams.open(seed, b"tasks")
        self.scheme, self.seed, self.eps = scheme, seed, eps
        self.windows = scheme.assign(rng)
        self.times = scheme.arrivals.sample(rng, None if work is None else work[self.windows])
        self.flipped = False
        #: (blocks,) factors on recovered blocks, or None for all ones.
        self.gains: np.ndarray | None = None
        self._coefficients: np.ndarray | None = None
        self.replies: list[int] = []
        self.systems: list[System] = []
        self.blocks: tuple[int, ...] = ()

    def receive(self, replies: list[int]) -> None:
        """Take these tasks as the ones that replied, and work out what they determine."""
        self.replies = replies
        self.systems = systems = self.scheme.systems(self, replies)
        self.blocks = tuple([block for system in systems for block in system.blocks])

    def receive_by(self, deadline: float) -> None:
        on_time = self.times <= deadline if deadline < math.inf else self.times < deadline
        self.receive(on_time.nonzero()[0].tolist())

    @property
    def coefficients(self) -> np.ndarray:
        """(workers, blocks) each task's combination. Drawn on first use: many plans never need them."""
        if self._coefficients is None:
            self._coefficients = self.scheme.coefficients(_streams.open(self.seed, b"code"), self.windows)
        return self._coefficients

    def solvable(self, workers: list[int], blocks: range) -> bool:
        """Whether these replies, which combine only these blocks, determine all of them accurately."""
        if len(workers) < len(blocks):
            return False
        return len(blocks) == 1 or well_conditioned(
            self.coefficients[workers, blocks.start : blocks.stop], self.eps
        )

    @property
    def share(self) -> float:
        """The share of the product that was recovered; 1 only if nothing is missing."""
        return self.scheme.share(len(self.replies), len(self.blocks))

    def end_time(self) -> float:
        """When the server stops waiting: at the deadline, once all is decoded, or once no task is left."""
        if self.share == 1 and self.replies:
            order = sorted(self.replies, key=self.times.item)

            def decodes(count: int) -> bool:
                blocks = sum(len(system.blocks) for system in self.scheme.systems(self, order[:count]))
                return self.scheme.share(count, blocks) == 1

            needed = bisect.bisect_left(range(len(order)), True, self.scheme.unknowns, key=decodes)
            return self.times.item(order[needed - 1])
        last = max((time for time in self.times.tolist() if time < math.inf), default=0.0)
        return min(float(self.scheme.config.tmax), last)


def draw_plan(config: UEPConfig, seed: int, shape: Shape, dtype: torch.dtype) -> Plan:
    """The plan of an (m, n) by (n, p) product, where `shape` is (m, n, p)."""
    scheme = config._scheme
    plan = Plan(scheme, seed, scheme.charged_work(shape), _EPS[dtype])
    plan.receive_by(config.tmax)
    if config.rescale and plan.blocks:
        plan.gains = scheme.gains(shape)
    return plan


_EPS = {
    dtype: torch.finfo(working_dtype(dtype)).eps
    for dtype in (torch.float64, torch.float32, torch.bfloat16, torch.float16, torch.cdouble, torch.cfloat)
}
DTYPES = tuple(_EPS)

"""The paper's family of schemes: each task is a linear combination of blocks."""

from __future__ import annotations

import bisect
import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..kernels.operands import Operands
from ..kernels.terms import WHOLE, Terms
from ..latency.arrivals import DRAW_RANGE
from . import decoder
from .decoder import System
from .partitions import PARTITIONS
from .partitions.base import Cut
from .plan import Draws, Outcome, Plan, Recovery, Shape
from .scheme import Scheme
from .scheme_settings import SchemeSettings
from .tasks import Tasks

#: Stands for the blocks of a result that the code estimated without recovering any.
_NO_BLOCK = (-1,)


@dataclass(frozen=True, eq=False, init=False)
class BlockPlan(Plan):
    """A plan, with the windows and coefficients that follow from its seed.

    Attributes:
        windows: Each task's window, as a row of the code's `windows`.
        by_count: Take as many equations as unknowns to be solvable, as Gaussian ones nearly always are.
    """

    code: BlockCode
    windows: list[int]
    by_count: bool = False

    def __init__(self, **fields: Any) -> None:
        object.__setattr__(self, "__dict__", fields)  # one by one, they would slow a small layer

    @functools.cached_property
    def coefficients(self) -> np.ndarray:
        """(workers, blocks) each task's combination."""
        return self.code.coefficients(self.seed, self.windows)

    def solvable(self, workers: list[int], blocks: range) -> bool:
        """Whether these replies, which combine only these blocks, determine all of them accurately."""
        if len(workers) < len(blocks):
            return False
        if len(blocks) == 1 or self.by_count:
            return True
        return self.well_conditioned(self.coefficients.take(workers, 0)[:, blocks.start : blocks.stop])


class BlockState(NamedTuple):
    """One product's operands, ranked and cut, its plan, and the factors by which `rescale` scales blocks."""

    cut: Cut
    plan: BlockPlan
    gains: np.ndarray | None = None

    def solve(self, replies: Mapping[int, Tensor], systems: Sequence[System]) -> Tensor:
        """The blocks that these systems determine, each times its gain, as an (m, p) result."""
        matrix, gains = decoder.solve(self.plan.coefficients, list(replies), systems), self.gains
        return self.cut.assemble(matrix if gains is None else matrix * gains[:, None], [*replies.values()])


class BlockCode(Scheme):
    """The paper's family of codes, in which a task is a random linear combination of some blocks.

    The blocks that a task combines are its *window*. This class ranks the operands, cuts them as the config's
    `partition` says, encodes and solves. A subclass writes `make_windows`, and may write `systems` and
    `recovery_table`. A block that the replies do not determine is zero in the result, and `rescale` and
    `analysis` treat each block separately. If you override a method of `Scheme` too, it is called, and the
    tasks are then really multiplied and decoded on every backend.

    Attributes:
        has_classes: Set it to True to rank the operands by norm, so that block 0 is the most important.

    Examples:
        >>> import uep_torch as uep
        >>> import numpy as np, torch
        >>> class Largest(uep.BlockCode):
        ...     has_classes = True
        ...
        ...     def make_windows(self):  # one window, which holds block 0 and is always drawn
        ...         return np.eye(1, self.blocks, dtype=bool), np.ones(1)
        >>> uep.register_scheme("largest", Largest)
        >>> a = torch.tensor([[1.0], [3.0], [2.0]])
        >>> uep.matmul(a, a.T, uep.UEPConfig(scheme="largest", tmax=float("inf"))).tolist()
        [[0.0, 0.0, 0.0], [0.0, 9.0, 0.0], [0.0, 0.0, 0.0]]
    """

    gradient_code = True
    _stands_in_for: ClassVar = {
        **Scheme._stands_in_for,
        "recovery_table": ("systems", "assign", "make_windows", "coefficients", "enough", "share"),
        "_work": (),  # it follows from the windows
    }
    has_classes: ClassVar[bool] = False
    #: Whether each task draws its window independently, by `window_probs`, as the closed forms then assume.
    draws_windows: ClassVar[bool] = True

    def __init__(self, settings: SchemeSettings) -> None:
        super().__init__(settings)
        self._part_count, self._exact_or_lost = self.blocks, "_terms" in self._shortcuts
        self._least_replies = self.blocks if self._exact_or_lost else 1
        self.partition = PARTITIONS[settings.partition](settings, classed=self.has_classes)
        self.windows, self.window_probs = self.make_windows()
        edges = np.cumsum(self.window_probs)[:-1] / self.window_probs.sum() * DRAW_RANGE
        self._window_at = functools.partial(bisect.bisect_right, np.ceil(edges).astype(int).tolist())

    @classmethod
    def _reads(cls, settings: SchemeSettings) -> set[str]:
        found = super()._reads(settings) | {"partition"} | ({"encoding"} if cls.draws_windows else set())
        by_class = {"class_sizes", "window_probs", "norm"} | (
            set() if settings.is_tiled else {"class_shares"}
        )
        return found | by_class if cls.has_classes else found

    def make_windows(self) -> tuple[np.ndarray, np.ndarray]:
        """Define the windows that tasks draw from.

        Returns:
            A (windows, blocks) boolean array of the blocks in each window, and a (windows,) array of the
                probability that a task draws each. By default there is one window, of all blocks.
        """
        return np.ones((1, self.blocks), dtype=bool), np.ones(1)

    def systems(self, plan: BlockPlan, replies: list[int]) -> Sequence[System]:
        """Say which blocks some replies determine.

        By default a singular value decomposition finds them. Override it if the code has a quicker rule.

        Args:
            plan: A `Plan` that also has `windows`, the number of each task's window, and `coefficients`,
                a (workers, blocks) array of each task's combination.
            replies: The numbers of the workers that have replied.

        Returns:
            Pairs `(workers, blocks)`, in which those workers' replies determine those blocks. The blocks
                must be in ascending order, over all pairs.
        """
        blocks = decoder.in_row_space(plan.coefficients[replies], plan.eps) if replies else []
        return [System(replies, blocks)] if blocks else []

    def recovery_table(self, window_probs: np.ndarray) -> np.ndarray | None:
        """Give each block's probability of recovery in closed form, for `rescale` and `analysis`.

        Args:
            window_probs: (windows,) the probability that a reply is of each window.

        Returns:
            A (workers + 1, blocks) array of the probabilities from 0, 1, ... replies, or None to have them
                estimated by simulation, which is the default.
        """
        return None

    def assign(self, draws: Sequence[int]) -> list[int]:
        """Choose each task's window. If you override it, set `draws_windows` to False.

        Args:
            draws: A uniform integer below 2³² for each task.

        Returns:
            The number of each task's window.
        """
        return list(map(self._window_at, draws))

    def coefficients(self, seed: int, windows: list[int]) -> np.ndarray:
        """Choose each task's combination of blocks.

        Args:
            seed: The product's seed.
            windows: The number of each task's window.

        Returns:
            A (workers, blocks) array that is zero outside each task's window. By default it is Gaussian.
        """
        return self.partition.random_coefficients(seed, self.workers) * self.windows.take(windows, 0)

    def encode(self, a: Tensor, b: Tensor, plan: Any) -> tuple[Tasks, Any]:
        cut = self.partition.cut(a, b)
        return Tasks(self.workers, functools.partial(cut.tasks, plan.coefficients)), BlockState(cut, plan)

    def enough(self, replied: list[int], plan: Plan) -> bool:
        return self.share(replied, plan) == 1

    def share(self, replied: list[int], plan: Any) -> float:
        return sum(len(blocks) for _, blocks in self.systems(plan, replied)) / self.blocks

    def decode(self, replies: Mapping[int, Tensor], state: Any) -> Tensor:
        return state.solve(replies, self.systems(state.plan, sorted(replies)))

    def _plan(self, seed: int, kind: str, shape: Shape, dtype: torch.dtype) -> Plan:
        draws = Draws.of(seed, self.workers)
        return BlockPlan(
            seed=seed,
            kind=kind,
            shape=shape,
            dtype=dtype,
            draws=draws,
            code=self,
            windows=self.assign(draws.code),
        )

    def _recovery(self, replied: list[int], plan: Any) -> Recovery:
        blocks: tuple[int, ...] = ()
        for _, some in self.systems(plan, replied) if replied else ():
            blocks += tuple(some)
        if self._exact_or_lost:
            return Recovery(blocks, len(blocks) / self.blocks)
        share = super()._recovery(replied, plan).share
        estimates = type(self).decode is not BlockCode.decode or "simulate" in self._shortcuts
        return Recovery((blocks or _NO_BLOCK * estimates) if share else (), share)

    def _recovered_blocks(self, parts: tuple[int, ...]) -> tuple[int, ...]:
        return () if parts == _NO_BLOCK else parts

    def _terms(self, outcome: Outcome, operands: Operands) -> Terms:
        if outcome.gains is None and outcome.share == 1:
            return WHOLE
        gains = None if outcome.gains is None else outcome.gains.tobytes()
        return self.partition.terms(outcome.parts, gains, operands.shape, outcome.plan.flipped)

    def _picks_inner_indices(self, kind: str) -> bool:
        return self._exact_or_lost and not self._settings.is_tiled

    def _work(self, shape: Shape | None, kind: str) -> Sequence[float]:
        """The work of a task on each window."""
        return self.partition.work(self.windows, shape).tolist()

    def _task_work(self, work: Sequence[float], plan: Any) -> Sequence[float]:
        return [work[window] for window in plan.windows]

    def _has_spares(self, received: int) -> bool:
        """Whether this many random combinations of all blocks are ill-conditioned too rarely to check."""
        return received - self.blocks >= max(6, self.blocks / 2)

    def _surely_exact(self, received: int) -> bool:
        has_table = "recovery_table" in self._shortcuts and not self._overrides("chance", "recovery_table")
        table = self.recovery_table(self.window_probs) if has_table else None
        return table is not None and bool(table[received].min() == 1)

"""The coders of block codes, whose parts are their blocks."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..latency.waiting import WaitingRule
from .coder import Coder, reply_counts
from .plan import Draws, Outcome, Plan, Recovery, Shape
from .scheme import SchemeError

_BEHIND_THE_TABLE = ("systems", "assign", "make_windows", "coefficients", "enough", "share")
#: The one part of a block code that decodes something in its own way, although it determines no block.
_NO_BLOCK = -1


class BlockCoder(Coder):
    """It multiplies only the blocks that would be recovered."""

    scheme: Any
    is_unbiased = hides_rounding = True

    def __init__(self, scheme: Any) -> None:
        super().__init__(scheme)
        self.part_count, self.exact_or_lost, self.has_classes = scheme.blocks, True, scheme.has_classes
        self.least_replies = scheme.blocks

    @classmethod
    def fallback(cls) -> type[Coder]:
        return OwnBlockCoder

    def draw_plan(self, seed: int, kind: str, shape: Shape, dtype: torch.dtype) -> Plan:
        draws = Draws.of(seed, self.workers)
        return self.scheme._plan_type(
            seed, kind, shape, dtype, draws, self.scheme, self.scheme.assign(draws.code)
        )

    def for_estimates(self, plan: Any) -> Plan:
        return dataclasses.replace(plan, by_count=not self.is_own(*_BEHIND_THE_TABLE))

    def recover(self, replied: list[int], plan: Any) -> Recovery:
        blocks: tuple[int, ...] = ()
        for _, some in self.scheme.systems(plan, replied) if replied else ():
            blocks += tuple(some)
        return Recovery(blocks, len(blocks) / self.blocks)

    def recovered_blocks(self, parts: tuple[int, ...]) -> tuple[int, ...]:
        return parts

    def recovery_table(self, window_probs: np.ndarray | None = None) -> np.ndarray | None:
        if self.is_outdated("recovery_table", "chance"):
            raise SchemeError(
                f"the block code {type(self.scheme).__name__} overrides chance, but each of its blocks has a "
                "chance of its own; override recovery_table instead"
            )
        if self.is_outdated("recovery_table", *_BEHIND_THE_TABLE):
            return None
        return self.scheme.recovery_table(self.scheme.window_probs if window_probs is None else window_probs)

    def closed_form(self, waiting: WaitingRule, work: np.ndarray | None) -> np.ndarray | None:
        work = np.ones(len(self.scheme.windows)) if work is None else work
        if waiting.quorum < self.workers and np.ptp(work) > 0:
            return None  # small tasks would be overrepresented in the quorum
        return (self._of_drawn_windows if self.scheme.draws_windows else self._of_fixed_windows)(
            waiting, work
        )

    def _of_drawn_windows(self, waiting: WaitingRule, work: np.ndarray) -> np.ndarray | None:
        if not waiting.arrivals.alike and np.ptp(work) > 0:
            return None  # slow workers would reply with another mix of windows than quick ones
        replied = waiting.arrivals.chances(waiting.deadline, work) * self.scheme.window_probs
        table = self.recovery_table(replied.sum(0) / replied.sum() if replied.any() else None)
        return None if table is None else reply_counts(waiting, replied.sum(1)) @ table

    def _of_fixed_windows(self, waiting: WaitingRule, work: np.ndarray) -> np.ndarray | None:
        if (table := self.recovery_table()) is None:
            return None
        # Only a block's own copies matter to it, so the other tasks may as well be of the same size.
        sizes, size_of_block = np.unique(work, return_inverse=True)
        on_time = waiting.arrivals.chances(waiting.deadline, sizes).T
        return np.array([reply_counts(waiting, each) @ table[:, 0] for each in on_time])[size_of_block]

    def surely_exact(self, received: int) -> bool:
        table = None if not self.is_stock or self.is_own("chance") else self.recovery_table()
        return table is not None and bool(table[received].min() == 1)

    def work(self, shape: Shape | None, kind: str) -> tuple[float, ...]:
        """The work of a task on each window."""
        return tuple(self.scheme.partition.work(self.scheme.windows, shape).tolist())

    def task_work(self, work: tuple[float, ...], plan: Any) -> list[float]:
        return [work[window] for window in plan.windows]

    def encode(self, a: Tensor, b: Tensor, plan: Plan) -> Any:
        return self.scheme.encode(a, b, plan)  # it ranks in the operands' own dtype, as the simulation does

    def decode(self, replies: Mapping[int, Tensor], state: Any, outcome: Outcome) -> Tensor:
        return self.scheme.decode(replies, state._replace(gains=outcome.gains))

    def simulate(self, a: Tensor, b: Tensor, outcome: Outcome) -> Tensor:
        if outcome.gains is None and outcome.share == 1:
            return a.mm(b)
        partition = self.scheme.partition
        return partition.multiply(a, b, outcome.parts, outcome.gains, flipped=outcome.plan.flipped)

    def knows_weights(self, kind: str) -> bool:
        return self.is_stock and not self.settings.is_tiled

    def index_weights(self, a: Tensor, b: Tensor, outcome: Outcome) -> Tensor:
        return self.scheme.partition.index_weights(a, b, outcome.parts, outcome.gains)


class OwnBlockCoder(BlockCoder):
    """For a block code that overrides methods of `Scheme`. Its tasks are really multiplied and decoded."""

    simulate, hides_rounding = Coder.simulate, Coder.hides_rounding  # type: ignore[assignment]

    def __init__(self, scheme: Any) -> None:
        super().__init__(scheme)
        self.exact_or_lost, self.least_replies = False, 1

    def recover(self, replied: list[int], plan: Any) -> Recovery:
        share = self._share(replied, plan) if replied else 0.0
        parts = super().recover(replied, plan).parts if share else ()
        estimates = share > 0 and not parts and self.is_own("decode", "simulate")
        return Recovery((_NO_BLOCK,) if estimates else parts, share)

    def recovered_blocks(self, parts: tuple[int, ...]) -> tuple[int, ...]:
        return () if parts == (_NO_BLOCK,) else parts

    def encode(self, a: Tensor, b: Tensor, plan: Plan) -> Any:
        return (Coder.encode if self.is_own("encode") else BlockCoder.encode)(self, a, b, plan)

    def decode(self, replies: Mapping[int, Tensor], state: Any, outcome: Outcome) -> Tensor:
        if isinstance(state, self.scheme._state_type) and not self.is_own("decode"):
            state, outcome = state._replace(gains=outcome.gains), outcome._replace(gains=None)
        return super(BlockCoder, self).decode(replies, state, outcome)

    def _finish(self, method: str, result: Any, outcome: Outcome) -> Tensor:
        if outcome.gains is not None:
            raise SchemeError(
                f"rescale scales each block, which it cannot do in the result of "
                f"{type(self.scheme).__name__}'s own {method}; drop rescale, or that method"
            )
        return super()._finish(method, result, outcome)

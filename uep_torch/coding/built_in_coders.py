"""The coders of the built-in families. They skip the checks, and multiply only what would be recovered."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .block_code import BlockCode, BlockPlan
from .coder import Coder
from .plan import Draws, Outcome, Plan, Recovery, Shape
from .sampler import Sampler
from .scheme import Scheme
from .scheme_settings import SchemeSettings
from .schemes.exact import Exact


def make_coder(kind: type[Scheme], settings: SchemeSettings) -> Coder:
    """A scheme of this class, in the coder of its family."""
    scheme = kind(settings)
    if isinstance(scheme, BlockCode):
        return BlockCoder(scheme, settings)
    if isinstance(scheme, Sampler):
        return SamplerCoder(scheme, settings)
    return ExactCoder(scheme, settings) if isinstance(scheme, Exact) else Coder(scheme, settings)


class BlockCoder(Coder):
    """A block code's parts are its blocks."""

    scheme: BlockCode

    def __init__(self, scheme: BlockCode, settings: SchemeSettings) -> None:
        super().__init__(scheme, settings)
        self.part_count, self.exact_or_lost, self.has_classes = scheme.blocks, True, scheme.has_classes

    def draw_plan(self, seed: int, kind: str, shape: Shape, dtype: torch.dtype) -> BlockPlan:
        draws = Draws.of(seed, self.workers)
        return BlockPlan(seed, kind, shape, dtype, draws, self.scheme, self.scheme.assign(draws.code))

    def recover(self, replied: list[int], plan: Any) -> Recovery:
        blocks: tuple[int, ...] = ()
        for _, some in self.scheme.systems(plan, replied) if replied else ():
            blocks += tuple(some)
        return Recovery(blocks, len(blocks) / self.blocks)

    def recovered_blocks(self, parts: tuple[int, ...]) -> tuple[int, ...]:
        return parts

    def recovery_table(self) -> np.ndarray | None:
        return self.scheme.recovery_table(self.scheme.window_probs)

    def surely_exact(self, received: int) -> bool:
        table = self.recovery_table()
        return table is not None and bool(table[received].min() == 1)

    def work(self, shape: Shape | None, kind: str) -> tuple[float, ...]:
        """The work of a task on each window."""
        return tuple(self.scheme.partition.work(self.scheme.windows, shape).tolist())

    def task_work(self, work: tuple[float, ...], plan: Any) -> list[float]:
        return [work[window] for window in plan.windows]

    def encode(self, a: Tensor, b: Tensor, plan: Plan) -> Any:
        return self.scheme.encode(a, b, plan)  # it ranks in the operands' own dtype, as the simulation does

    def decode(self, replies: Mapping[int, Tensor], state: Any, outcome: Outcome) -> Tensor:
        return state.solve(replies, self.scheme.systems(state.plan, sorted(replies)), outcome.gains)

    def simulate(self, a: Tensor, b: Tensor, outcome: Outcome) -> Tensor:
        if outcome.gains is None and outcome.share == 1:
            return a.mm(b)
        partition = self.scheme.partition
        return partition.multiply(a, b, outcome.parts, outcome.gains, flipped=outcome.plan.flipped)


class SamplerCoder(Coder):
    scheme: Sampler
    least_chance = 1e-12  # any one reply estimates the whole product, so the gain needs no limit

    def __init__(self, scheme: Sampler, settings: SchemeSettings) -> None:
        super().__init__(scheme, settings)
        self.always_rescaled = scheme.always_rescaled

    def surely_exact(self, received: int) -> bool:
        return self.scheme.exact_from_all and received == self.workers

    def work(self, shape: Shape | None, kind: str) -> tuple[float, ...]:
        if shape is None:
            return (1.0,) * self.workers
        length = self.scheme.sampled_length(shape, kind)
        return (self.scheme.slots(length) * self.blocks / length,) * self.workers

    def encode(self, a: Tensor, b: Tensor, plan: Plan) -> Any:
        return self.scheme.encode(a, b, plan)

    def simulate(self, a: Tensor, b: Tensor, outcome: Outcome) -> Tensor:
        if self.scheme.exact_from_all and outcome.gains is None and outcome.share == 1:
            return a.mm(b)
        return self.scheme.estimate(a, b, outcome)


class ExactCoder(Coder):
    def simulate(self, a: Tensor, b: Tensor, outcome: Outcome) -> Tensor:
        return a.mm(b)  # in the caller's own layout, so that it equals the plain layer's to the last bit

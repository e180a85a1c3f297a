"""The coders of the built-in families. They skip the checks, and multiply only what would be recovered."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..kernels import upload
from .block_code import BlockCode, BlockPlan, BlockState
from .coder import Coder
from .overriding import is_outdated, is_own
from .partitions import Slices
from .plan import Draws, Outcome, Plan, Recovery, Shape
from .sampler import Sampler
from .scheme import Scheme, SchemeError
from .scheme_settings import SchemeSettings
from .schemes.cyclic import Cyclic
from .schemes.exact import Exact

#: The methods of `Scheme` that the quicker routes do not call.
_SKIPPED = ("encode", "decode", "enough", "share", "simulate")
_BEHIND_THE_TABLE = ("systems", "assign", "make_windows", "coefficients", "enough", "share")
#: The one part of a block code that decodes something in its own way, although it determines no block.
_NO_BLOCK = -1


def make_coder(kind: type[Scheme], settings: SchemeSettings) -> Coder:
    """A scheme of this class, in the quickest coder that calls every method that a user has overridden."""
    scheme = kind(settings)
    is_stock = not is_own(scheme, *_SKIPPED)
    if isinstance(scheme, BlockCode):
        return (BlockCoder if is_stock else OwnBlockCoder)(scheme, settings)
    if isinstance(scheme, Sampler):
        return (SamplerCoder if is_stock else OwnSamplerCoder)(scheme, settings)
    if isinstance(scheme, Cyclic) and is_stock:
        return CyclicCoder(scheme, settings)
    if isinstance(scheme, Exact):
        return (ExactCoder if is_stock else OwnExactCoder)(scheme, settings)
    return Coder(scheme, settings)


class BlockCoder(Coder):
    """A block code's parts are its blocks."""

    scheme: BlockCode
    is_unbiased = hides_rounding = True

    def __init__(self, scheme: BlockCode, settings: SchemeSettings) -> None:
        super().__init__(scheme, settings)
        self.part_count, self.exact_or_lost, self.has_classes = scheme.blocks, True, scheme.has_classes
        self.least_replies = scheme.blocks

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

    def recovery_table(self, window_probs: np.ndarray | None = None) -> np.ndarray | None:
        if is_outdated(self.scheme, "recovery_table", "chance"):
            raise SchemeError(
                f"the block code {type(self.scheme).__name__} overrides chance, but each of its blocks has a "
                "chance of its own; override recovery_table instead"
            )
        if is_outdated(self.scheme, "recovery_table", *_BEHIND_THE_TABLE):
            return None
        return self.scheme.recovery_table(self.scheme.window_probs if window_probs is None else window_probs)

    def surely_exact(self, received: int) -> bool:
        table = None if is_own(self.scheme, *_SKIPPED, "chance") else self.recovery_table()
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

    def index_weights(self, a: Tensor, b: Tensor, outcome: Outcome) -> Tensor | None:
        partition = self.scheme.partition
        return (
            partition.index_weights(a, b, outcome.parts, outcome.gains)
            if isinstance(partition, Slices)
            else None
        )


class OwnBlockCoder(BlockCoder):
    """For a block code that overrides methods of `Scheme`. Its tasks are really multiplied and decoded."""

    simulate, index_weights, hides_rounding = Coder.simulate, Coder.index_weights, Coder.hides_rounding  # type: ignore[assignment]

    def __init__(self, scheme: BlockCode, settings: SchemeSettings) -> None:
        super().__init__(scheme, settings)
        self.exact_or_lost, self.least_replies = False, 1

    def recover(self, replied: list[int], plan: Any) -> Recovery:
        share = self._share(replied, plan) if replied else 0.0
        parts = super().recover(replied, plan).parts if share else ()
        estimates = share > 0 and not parts and is_own(self.scheme, "decode", "simulate")
        return Recovery((_NO_BLOCK,) if estimates else parts, share)

    def recovered_blocks(self, parts: tuple[int, ...]) -> tuple[int, ...]:
        return () if parts == (_NO_BLOCK,) else parts

    def encode(self, a: Tensor, b: Tensor, plan: Plan) -> Any:
        return (Coder.encode if is_own(self.scheme, "encode") else BlockCoder.encode)(self, a, b, plan)

    def decode(self, replies: Mapping[int, Tensor], state: Any, outcome: Outcome) -> Tensor:
        if isinstance(state, BlockState) and not is_own(self.scheme, "decode"):
            state, outcome = state._replace(gains=outcome.gains), outcome._replace(gains=None)
        return super(BlockCoder, self).decode(replies, state, outcome)

    def _finish(self, method: str, result: Any, outcome: Outcome) -> Tensor:
        if outcome.gains is not None:
            raise SchemeError(
                f"rescale scales each block, which it cannot do in the result of "
                f"{type(self.scheme).__name__}'s own {method}; drop rescale, or that method"
            )
        return super()._finish(method, result, outcome)


class SamplerCoder(Coder):
    scheme: Sampler
    is_unbiased = hides_rounding = True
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

    def index_weights(self, a: Tensor, b: Tensor, outcome: Outcome) -> Tensor | None:
        index, scale = self.scheme.inner_weights(self.scheme.make_copies(a, b, outcome.plan), outcome)
        return b.new_zeros(len(b)).index_copy_(0, upload(index, b), upload(scale, b))


class OwnSamplerCoder(SamplerCoder):
    """For a sampler that overrides methods of `Scheme`."""

    encode, simulate, index_weights = Coder.encode, Coder.simulate, Coder.index_weights  # type: ignore[assignment]
    is_unbiased, hides_rounding = False, Coder.hides_rounding

    def surely_exact(self, received: int) -> bool:
        return False


class CyclicCoder(Coder):
    scheme: Cyclic

    def index_weights(self, a: Tensor, b: Tensor, outcome: Outcome) -> Tensor:
        weights = upload(self.scheme.index_weights(outcome.replies, outcome.plan), b)
        return weights if outcome.gains is None else weights * outcome.gains.item()


class ExactCoder(Coder):
    def simulate(self, a: Tensor, b: Tensor, outcome: Outcome) -> Tensor:
        return a.mm(b)  # in the caller's own layout, so that it equals the plain layer's to the last bit

    def index_weights(self, a: Tensor, b: Tensor, outcome: Outcome) -> Tensor:
        return b.view(-1)


class OwnExactCoder(Coder):
    """For a subclass of `exact` that overrides methods of `Scheme`."""

    def surely_exact(self, received: int) -> bool:
        return False

"""`Coder`: how the library runs a scheme. It calls the scheme's public methods, and checks their results."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..latency.waiting import WaitingRule
from .counting import count_tables
from .plan import Draws, Outcome, Plan, Recovery, Shape, flip
from .scheme import Scheme, SchemeError
from .tasks import Batch, Tasks

#: The methods of `Scheme` that a family's own coder need not call.
SKIPPED = ("encode", "decode", "enough", "share", "simulate")


def make_coder(scheme: Scheme) -> Coder:
    """The coder of the scheme's family, or its fallback if that would skip a method of the user's."""
    coder = (scheme._coder or Coder)(scheme)
    return coder if coder.is_stock else coder.fallback()(scheme)


class Coder:
    """Runs any scheme. A family of schemes may supply a subclass that takes quicker routes.

    Attributes:
        part_count: The number of parts of a product that are recovered or lost separately.
        least_replies: Fewer replies than this never end the wait.
        exact_or_lost: Whether each part is either recovered exactly or lost, as the loss formulas assume.
        has_classes: Whether blocks are ranked and grouped by `class_sizes`.
        least_chance: `rescale` never divides by less than this: rare parts would be too large to train on.
        ends_early: Whether the wait ends as soon as the replies give the whole product.
        is_monotone: Whether replies that are enough stay so when more arrive.
        skips_late_replies: Whether only those that were in when the wait ended are decoded.
        weighs_on_host: Whether `coded_mean` can ask `host_weights`, and needs no operands.
        is_stock: Whether the scheme overrides none of `SKIPPED`.
        is_plain: Whether a product is just `a @ b`, with no tasks.
        is_unbiased: Whether a result from too few replies is known to be unbiased.
    """

    has_classes = False
    is_plain = False
    ends_early = is_monotone = True
    skips_late_replies = weighs_on_host = False
    is_unbiased = False

    def __init__(self, scheme: Scheme) -> None:
        self.scheme, self.settings = scheme, scheme._settings
        self.least_chance = 0.1 if scheme._limits_gains else 1e-12
        self.blocks, self.workers = scheme.blocks, scheme.workers
        self.is_stock = not self.is_own(*SKIPPED)
        self.part_count = self.least_replies = 1
        # A method that stands in for others no longer holds once a subclass has overridden one of them.
        self._may_simulate = not self.is_outdated("simulate", "encode", "decode", "enough", "share")
        self._has_chance = not self.is_outdated("chance", "enough", "share")
        self._asks_enough = self.is_outdated("share", "enough")
        self._is_altered = not self._may_simulate and type(scheme).simulate is not Scheme.simulate
        self.exact_or_lost = type(scheme).share is Scheme.share

    @classmethod
    def fallback(cls) -> type[Coder]:
        """The coder for a member of this family that overrides one of `SKIPPED`."""
        return Coder

    def _owner(self, method: str) -> type:
        return next(kind for kind in type(self.scheme).__mro__ if method in vars(kind))

    def is_own(self, *methods: str) -> bool:
        """Whether any of these methods of the scheme is a user's."""
        return any(not self._owner(method).__module__.startswith("uep_torch.") for method in methods)

    def is_outdated(self, shortcut: str, *methods: str) -> bool:
        """Whether a user overrides one of `methods` but inherits `shortcut`, which stands in for them."""
        depth, inherited = type(self.scheme).__mro__.index, self._owner(shortcut)
        return any(self.is_own(each) and depth(self._owner(each)) < depth(inherited) for each in methods)

    def draw_plan(self, seed: int, kind: str, shape: Shape, dtype: torch.dtype) -> Plan:
        return Plan(seed, kind, shape, dtype, Draws.of(seed, self.workers))

    def for_estimates(self, plan: Plan) -> Plan:
        """The plan for a simulation that only counts recoveries. It may skip checks that rarely fail."""
        return plan

    def recover(self, replied: list[int], plan: Plan) -> Recovery:
        """What these workers' replies determine."""
        if self.workers and not replied:
            return Recovery((), 0.0)
        if self.exact_or_lost:
            return Recovery((0,), 1.0) if self.scheme.enough(replied, plan) else Recovery((), 0.0)
        share = self._share(replied, plan)
        return Recovery((0,) if share else (), share)

    def _share(self, replied: list[int], plan: Plan) -> float:
        share = self.scheme.share(replied, plan)
        if not (isinstance(share, int | float | np.number) and 0 <= share <= 1):
            raise self.error("share", f"a number from 0 to 1, not {share!r}")
        if self._asks_enough:
            return 1.0 if self.scheme.enough(replied, plan) else min(float(share), 1 - 1e-9)
        return float(share)

    def recovered_blocks(self, parts: tuple[int, ...]) -> tuple[int, ...]:
        return tuple(range(self.blocks)) if parts and self.exact_or_lost else ()

    def gains_for(self, chances: np.ndarray) -> np.ndarray | None:
        """The factors by which `rescale` multiplies parts that have these chances, or None if all are 1."""
        return None if chances.min() > 1 - 1e-12 else 1 / chances.clip(self.least_chance)

    def recovery_table(self) -> np.ndarray | None:
        """(workers + 1, parts) each part's chance from 0, 1, ... replies, or None if there is no formula."""
        chances = [self.scheme.chance(received) for received in range(self.workers + 1)]
        return None if None in chances or not self._has_chance else np.array(chances, dtype=float)[:, None]

    def closed_form(self, waiting: WaitingRule, work: np.ndarray | None) -> np.ndarray | None:
        """(parts,) each part's chance of recovery from independent times, or None if there is no formula."""
        table, work = self.recovery_table(), np.ones(1) if work is None else work
        if table is None or np.ptp(work) > 0:
            return None
        return reply_counts(waiting, waiting.arrivals.chances(waiting.deadline, work[:1])[:, 0]) @ table

    def surely_exact(self, received: int) -> bool:
        """Whether any `received` replies give the exact product. `chance` may ignore ill-conditioned sets."""
        is_sure = self.exact_or_lost and self._has_chance and not self._is_altered
        return is_sure and received == self.workers and self.scheme.chance(received) == 1

    def work(self, shape: Shape | None, kind: str) -> tuple[float, ...]:
        """The multiply-adds of each task, in units of 1/K of the product's. No shape means an even one."""
        m, n, p = shape = shape or (self.blocks,) * 3
        with torch.random.fork_rng([]):
            plan = self.draw_plan(0, kind, shape, torch.float32)
            tasks = self.encode(torch.ones(m, n, device="cpu"), torch.ones(n, p, device="cpu"), plan)[0]
        return tuple([max(1, multiply_adds(*pair)) * self.blocks / (m * n * p) for pair in tasks])

    def task_work(self, work: tuple[float, ...], plan: Plan) -> Sequence[float]:
        """The work of each of a plan's tasks, from what `work` returned."""
        return work

    def encode(self, a: Tensor, b: Tensor, plan: Plan) -> tuple[Tasks, Any]:
        """The scheme's tasks and state, in the working precision."""
        found = self.scheme.encode(a.to(plan.dtype), b.to(plan.dtype), plan)
        if not (isinstance(found, tuple) and len(found) == 2 and isinstance(found[0], Sequence)):
            raise self.error("encode", "a list of pairs and a state, as in `return pairs, None`")
        pairs, state = found
        if len(pairs) != self.workers:
            raise self.error("encode", f"{self.workers} pairs, one for each worker, not {len(pairs)}")
        for worker, pair in enumerate(pairs):
            if not _can_multiply(pair, plan.dtype):
                wanted = f"pairs of {plan.dtype} matrices, or of complex ones, that can be multiplied"
                raise self.error("encode", f"{wanted}, but worker {worker} has {_described(pair)}")

        def one_by_one(workers: Sequence[int]) -> Iterator[Batch]:
            return (Batch([worker], pairs[worker][0][None], pairs[worker][1][None]) for worker in workers)

        return Tasks(self.workers, one_by_one), state

    def decode(self, replies: Mapping[int, Tensor], state: Any, outcome: Outcome) -> Tensor:
        """The scheme's result, times the outcome's gains."""
        return self._finish("decode", self.scheme.decode(replies, state), outcome)

    def simulate(self, a: Tensor, b: Tensor, outcome: Outcome) -> Tensor | None:
        """The same by the scheme's quicker way, if it has one. Operands and result follow `Plan.flipped`."""
        plan = outcome.plan
        result = (
            self.scheme.simulate(*flip(a, b, plan), outcome.replies, plan) if self._may_simulate else None
        )
        if result is None:
            return None
        result = self._finish("simulate", result, outcome)
        return (result.t() if plan.flipped else result).to(a.dtype).contiguous()

    def knows_weights(self, kind: str) -> bool:
        """Whether the result is a weighted sum over the inner indices, with weights that need no decoding."""
        return self.is_stock

    def index_weights(self, a: Tensor, b: Tensor, outcome: Outcome) -> Tensor:
        """(n,) those weights, for an outcome that recovers something. By default that is everything."""
        return b.new_full((len(b),), 1.0 if outcome.gains is None else outcome.gains.item())

    def host_weights(self, outcome: Outcome) -> np.ndarray:
        """`index_weights` in float64, for a coder that `weighs_on_host`."""
        raise NotImplementedError

    def require_rescalable(self) -> None:
        """Raise if it is known that `rescale` cannot remove this scheme's bias."""

    @property
    def hides_rounding(self) -> bool:
        """Whether the `simulated` backend skips the decoding, and with it the code's rounding errors."""
        return self._may_simulate and type(self.scheme).simulate is not Scheme.simulate

    def _finish(self, method: str, result: Any, outcome: Outcome) -> Tensor:
        shape = outcome.plan.shape[::2]
        if not (isinstance(result, Tensor) and result.shape == shape):
            raise self.error(method, f"a tensor of shape {shape}, not {_described(result)}")
        if result.is_complex() and not outcome.plan.dtype.is_complex:
            result = torch.real(result)
        return result if outcome.gains is None else result * outcome.gains.item()

    def error(self, method: str, wanted: str) -> SchemeError:
        return SchemeError(f"in the scheme {type(self.scheme).__name__}, {method} must return {wanted}")


def reply_counts(waiting: WaitingRule, on_time: np.ndarray) -> np.ndarray:
    """(workers + 1,) the distribution of the number of replies, from each worker's chance to be on time."""
    counts = np.minimum(np.arange(len(on_time) + 1), waiting.quorum)
    return np.bincount(counts, count_tables(on_time)[-1], len(counts))


def multiply_adds(left: Tensor, right: Tensor) -> int:
    """The real multiply-adds of `left @ right`. A complex one takes four."""
    return left.numel() * right.shape[1] * (4 if left.is_complex() else 1)


def _can_multiply(pair: Any, dtype: torch.dtype) -> bool:
    return (
        isinstance(pair, Sequence)
        and len(pair) == 2
        and all(isinstance(x, Tensor) and x.dim() == 2 for x in pair)
        and pair[0].dtype == pair[1].dtype
        and pair[0].dtype in (dtype, dtype.to_complex())
        and pair[0].shape[1] == pair[1].shape[0]
    )


def _described(value: Any) -> str:
    if isinstance(value, list | tuple):
        return " and ".join(map(_described, value[:3])) or "nothing"
    return f"{tuple(value.shape)} of {value.dtype}" if isinstance(value, Tensor) else type(value).__name__

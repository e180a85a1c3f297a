"""`Scheme`: the base of every code, built in or written by a user."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from ..kernels import upload
from .layout import Layout
from .plan import Draws, Outcome, Plan, Recovery, Shape
from .tasks import Batch, Tasks


class SchemeError(ValueError):
    """A scheme returned something that cannot be used."""


class Scheme(ABC):
    """A way to turn one matrix product into tasks, and their replies back into a result.

    A subclass writes `encode`, `enough` and `decode`, and is named with `register_scheme`. One instance
    serves every product of a config, so keep what belongs to one product in the state that `encode` returns.

    Attributes:
        blocks: K. A task that does 1/K of the product's multiply-adds is one block's work.
        workers: W, the number of tasks.
    """

    #: `"rxc"` or `"cxr"`, for a scheme that counts K in one way whatever the config's `partition` says.
    fixed_partition: ClassVar[str | None] = None

    def __init__(self, layout: Layout) -> None:
        self.layout, self.blocks, self.workers = layout, layout.blocks, layout.workers

    @classmethod
    def default_workers(cls, blocks: int) -> int:
        """W, if the config does not set it."""
        return 15

    @classmethod
    def workers_wanted(cls, workers: int, blocks: int) -> str | None:
        """None if the scheme can use this many workers; otherwise what it needs, such as "at least 9"."""
        return None

    @abstractmethod
    def encode(self, a: Tensor, b: Tensor, plan: Plan) -> tuple[Sequence[tuple[Tensor, Tensor]], Any]:
        """One pair of matrices a worker, and any state that `decode` needs.

        `a` is (m, n) and `b` is (n, p). Do not change them. A worker replies with the product of its pair.
        """

    @abstractmethod
    def enough(self, replied: list[int], plan: Plan) -> bool:
        """Whether these workers' replies give the whole product, so that the server may stop waiting."""

    @abstractmethod
    def decode(self, replies: Mapping[int, Tensor], state: Any) -> Tensor:
        """The (m, p) result, from the replies by worker. It is called only if their `share` is above 0."""

    def share(self, replied: list[int], plan: Plan) -> float:
        """How much of the product these replies give, from 0 to 1. Override it to decode from too few."""
        return float(bool(self.enough(replied, plan)))

    def simulate(self, a: Tensor, b: Tensor, replied: list[int], plan: Plan) -> Tensor | None:
        """What `decode` would return, by a quicker way, for the `simulated` backend. None runs the tasks."""
        return None

    def chance(self, received: int) -> float | None:
        """The chance that this many replies have a `share` above 0. With None it is estimated."""
        return None

    @staticmethod
    def constant(values: np.ndarray, like: Tensor) -> Tensor:
        """Coefficients as a tensor in the dtype and on the device of `like`, with no wait for a GPU."""
        return upload(np.asarray(values, dtype=float), like).to(like.dtype)

    # The rest is what the library calls. The built-in families override it, to recover a product in several
    # parts and to skip the checks. It is no public interface.

    #: Whether blocks are ranked and grouped by `class_sizes`.
    has_classes: ClassVar[bool] = False
    #: `rescale` never divides by less than this: rare parts would come back too large to train on.
    least_chance: ClassVar[float] = 0.1
    #: Whether it is divided by its chance of recovery even without `rescale`.
    always_rescaled: ClassVar[bool] = False
    #: The parts that are recovered or lost separately. No fewer replies than this give them all.
    part_count = 1

    @property
    def exact_or_lost(self) -> bool:
        """Whether each part is either recovered exactly or lost, which is what the loss formulas assume."""
        return type(self).share is Scheme.share

    def draw_plan(self, seed: int, kind: str, shape: Shape, dtype: torch.dtype) -> Plan:
        return Plan(seed, kind, shape, dtype, Draws.of(seed, self.workers))

    def recover(self, replied: list[int], plan: Plan) -> Recovery:
        share = self.share(replied, plan) if replied or not self.workers else 0.0
        if not (isinstance(share, int | float | np.number) and 0 <= share <= 1):
            raise self._error("share", f"a number from 0 to 1, not {share!r}")
        return Recovery((0,) if share else (), float(share))

    def recovered_blocks(self, parts: tuple[int, ...]) -> tuple[int, ...]:
        return tuple(range(self.blocks)) if parts and self.exact_or_lost else ()

    def gains_for(self, chances: np.ndarray) -> np.ndarray | None:
        """The factors by which `rescale` multiplies parts that have these chances, or None if all are 1."""
        return None if chances.min() > 1 - 1e-12 else 1 / chances.clip(self.least_chance)

    def recovery_table(self, window_probs: Any) -> np.ndarray | None:
        """(workers + 1, parts) each part's chance from 0, 1, ... replies, or None if there is no formula."""
        chances = [self.chance(received) for received in range(self.workers + 1)]
        return None if None in chances else np.array(chances, dtype=float)[:, None]

    def surely_exact(self, received: int) -> bool:
        """Whether any `received` replies give the exact product. `chance` may ignore ill-conditioned sets."""
        return self.exact_or_lost and received == self.workers and self.chance(received) == 1

    def work(self, shape: Shape | None, kind: str) -> tuple[float, ...]:
        """The multiply-adds of each task, in blocks' work. No shape means one that divides evenly."""
        m, n, p = shape = shape or (self.blocks,) * 3
        with torch.random.fork_rng([]):
            plan = self.draw_plan(0, kind, shape, torch.float32)
            tasks = self.tasks(torch.ones(m, n, device="cpu"), torch.ones(n, p, device="cpu"), plan)[0]
        sizes = [max(1, left.numel() * right.shape[1]) for left, right in tasks]
        return tuple([size * self.blocks / (m * n * p) for size in sizes])

    def task_work(self, work: tuple[float, ...], plan: Plan) -> Sequence[float]:
        """The work of each of a plan's tasks, from what `work` returned."""
        return work

    def tasks(self, a: Tensor, b: Tensor, plan: Plan) -> tuple[Tasks, Any]:
        """`encode` in the working precision, checked."""
        found = self.encode(a.to(plan.dtype), b.to(plan.dtype), plan)
        if not (isinstance(found, tuple) and len(found) == 2 and isinstance(found[0], Sequence)):
            raise self._error("encode", "a list of pairs and a state, as in `return pairs, None`")
        pairs, state = found
        if len(pairs) != self.workers:
            raise self._error("encode", f"{self.workers} pairs, one a worker, not {len(pairs)}")
        for worker, pair in enumerate(pairs):
            if not _can_multiply(pair, plan.dtype):
                wanted = f"pairs of {plan.dtype} matrices that can be multiplied"
                raise self._error("encode", f"{wanted}, but worker {worker} has {_described(pair)}")

        def one_by_one(workers: Sequence[int]) -> Iterator[Batch]:
            return (Batch([worker], pairs[worker][0][None], pairs[worker][1][None]) for worker in workers)

        return Tasks(self.workers, one_by_one), state

    def decoded(self, replies: Mapping[int, Tensor], state: Any, outcome: Outcome) -> Tensor:
        """`decode`, checked and times the outcome's gains."""
        return self._finished("decode", self.decode(replies, state), outcome)

    def simulated(self, a: Tensor, b: Tensor, outcome: Outcome) -> Tensor | None:
        """`simulate`, checked and times the outcome's gains. Operands and result follow `Plan.flipped`."""
        plan = outcome.plan
        left, right = (b.t(), a.t()) if plan.flipped else (a, b)
        result = self.simulate(left, right, outcome.replies, plan)
        if result is None:
            return None
        result = self._finished("simulate", result, outcome)
        return (result.t() if plan.flipped else result).to(a.dtype).contiguous()

    def _finished(self, method: str, result: Any, outcome: Outcome) -> Tensor:
        shape = outcome.plan.shape[::2]
        if not (isinstance(result, Tensor) and result.shape == shape):
            raise self._error(method, f"a tensor of shape {shape}, not {_described(result)}")
        return result if outcome.gains is None else result * outcome.gains.item()

    def _error(self, method: str, wanted: str) -> SchemeError:
        return SchemeError(f"the scheme {type(self).__name__} is at fault: its {method} must return {wanted}")


def _can_multiply(pair: Any, dtype: torch.dtype) -> bool:
    return (
        isinstance(pair, Sequence)
        and len(pair) == 2
        and all(isinstance(x, Tensor) and x.dim() == 2 and x.dtype == dtype for x in pair)
        and pair[0].shape[1] == pair[1].shape[0]
    )


def _described(value: Any) -> str:
    if isinstance(value, list | tuple):
        return " and ".join(map(_described, value[:3])) or "nothing"
    return f"{tuple(value.shape)} of {value.dtype}" if isinstance(value, Tensor) else type(value).__name__

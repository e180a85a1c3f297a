"""The coder of gradient codes. Everything follows from the parts' weights, which are found on the host."""

from __future__ import annotations

import functools
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from ..kernels import upload
from .coder import Coder
from .partitions.cuts import cuts
from .plan import Outcome, Plan, Recovery, Shape
from .scheme import SchemeError


class Solution(NamedTuple):
    """The factor on each reply, the weight that this gives each part, and `Product.recovered`."""

    factors: np.ndarray
    weights: np.ndarray
    share: float


@functools.lru_cache(256)
def part_sizes(examples: int, parts: int) -> np.ndarray:
    return np.diff(cuts(examples, parts))


class GradientCoder(Coder):
    scheme: Any
    hides_rounding = weighs_on_host = True

    def __init__(self, scheme: Any) -> None:
        super().__init__(scheme)
        self.least_replies = scheme._least_replies
        if not self.is_stock or self.is_own("chance"):
            raise SchemeError(
                f"the gradient code {type(scheme).__name__} overrides a method of Scheme, which its matrix "
                "and factors replace; write only those, or subclass Scheme with gradient_code = True"
            )
        self.is_monotone = not self.is_own("factors") and scheme.options["decoder"] == "optimal"
        self.ends_early = self.skips_late_replies = self.is_monotone or self.is_own("factors")
        loads = np.count_nonzero(scheme._matrix, axis=1)
        self._holds_all = bool(loads.min() == self.blocks)
        # A worker with no part is charged a little, so that an infinite time stays infinite.
        self._work = tuple((loads.clip(1e-9) * self.workers / self.blocks).tolist())

    def recover(self, replied: list[int], plan: Plan) -> Recovery:
        if not replied:
            return Recovery((), 0.0)
        if plan.kind == "step" and self.is_monotone and self.scheme._is_surely_exact(replied):
            return Recovery((0,), 1.0)  # no factors are needed, since nothing is decoded with them
        return Recovery((0,), self.scheme._solution(replied, plan).share)

    def require_rescalable(self) -> None:
        if not self._holds_all:
            raise SchemeError(
                f"rescale cannot make the gradient code {type(self.scheme).__name__} unbiased, since not "
                "every worker holds every part; drop rescale. To scale the weights up, use the decoder "
                "'one-step'"
            )

    def recovery_table(self) -> np.ndarray:
        return (np.arange(self.workers + 1) > 0).astype(float)[:, None]

    def surely_exact(self, received: int) -> bool:
        return received == self.workers and self.scheme._is_exact_from_all()

    def work(self, shape: Shape | None, kind: str) -> tuple[float, ...]:
        """In units of 1/W of the batch."""
        return self._work

    def simulate(self, a: Tensor, b: Tensor, outcome: Outcome) -> Tensor:
        if outcome.share == 1 and outcome.gains is None:
            return a.mm(b)
        return (a * self.index_weights(a, b, outcome)).to(a.dtype).mm(b)

    def host_weights(self, outcome: Outcome) -> np.ndarray:
        is_exact = outcome.share == 1
        weights = (
            np.ones(self.blocks) if is_exact else self.scheme._solution(outcome.replies, outcome.plan).weights
        )
        weights = weights if outcome.gains is None else weights * outcome.gains.item()
        return weights.repeat(part_sizes(outcome.plan.shape[1], self.blocks))

    def index_weights(self, a: Tensor, b: Tensor, outcome: Outcome) -> Tensor:
        return upload(self.host_weights(outcome), b)

"""The server's two ends of a product with real tasks."""

from __future__ import annotations

from collections.abc import Mapping

from torch import Tensor

from ..coding.plan import Outcome, Plan
from ..coding.scheme import Scheme


class Codec:
    """Encodes a product and decodes it. Whoever holds it only has to get `tasks` multiplied."""

    def __init__(self, a: Tensor, b: Tensor, scheme: Scheme, plan: Plan) -> None:
        self._scheme, self._dtype = scheme, a.dtype
        left, right = (b.t(), a.t()) if plan.flipped else (a, b)
        self.tasks, self._state = scheme.tasks(left, right, plan)

    def decode(self, replies: Mapping[int, Tensor], outcome: Outcome) -> Tensor:
        """The result in the operands' dtype, from the outcome's replies by worker."""
        result = self._scheme.decoded(dict(sorted(replies.items())), self._state, outcome)
        return (result.t() if outcome.plan.flipped else result).to(self._dtype).contiguous()

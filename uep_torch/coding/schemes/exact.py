"""`exact`: the server multiplies by itself."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from torch import Tensor

from ..plan import Plan
from ..scheme import Scheme


class Exact(Scheme):
    """No workers, no wait and no loss."""

    gradient_code, _terms = True, Scheme._everything

    @classmethod
    def default_workers(cls, blocks: int) -> int:
        return 0

    def encode(self, a: Tensor, b: Tensor, plan: Plan) -> tuple[list[tuple[Tensor, Tensor]], Any]:
        return [], (a, b)

    def enough(self, replied: list[int], plan: Plan) -> bool:
        return True

    def decode(self, replies: Mapping[int, Tensor], state: Any) -> Tensor:
        return state[0].mm(state[1])

    def chance(self, received: int) -> float:
        return 1.0

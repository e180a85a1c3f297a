"""`exact`: the server multiplies by itself."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
from torch import Tensor

from ..coder import Coder
from ..plan import Outcome, Plan
from ..scheme import Scheme


class ExactCoder(Coder):
    is_plain = True

    def recovery_table(self) -> np.ndarray:
        return np.ones((1, 1))

    def surely_exact(self, received: int) -> bool:
        return True

    def simulate(self, a: Tensor, b: Tensor, outcome: Outcome) -> Tensor:
        return a.mm(b)  # in the caller's own layout, so that it equals the plain layer's to the last bit


class Exact(Scheme):
    """No workers, no wait and no loss."""

    gradient_code, _coder = True, ExactCoder

    @classmethod
    def default_workers(cls, blocks: int) -> int:
        return 0

    def encode(self, a: Tensor, b: Tensor, plan: Plan) -> tuple[list[tuple[Tensor, Tensor]], Any]:
        return [], (a, b)

    def enough(self, replied: list[int], plan: Plan) -> bool:
        return True

    def decode(self, replies: Mapping[int, Tensor], state: Any) -> Tensor:
        return state[0].mm(state[1])

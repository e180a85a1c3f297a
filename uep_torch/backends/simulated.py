"""`simulated`: multiply only what decoding would recover."""

from __future__ import annotations

from torch import Tensor

from ..coding import Plan
from .base import InProcess


class Simulated(InProcess):
    simulates = True

    def multiply(self, a: Tensor, b: Tensor, plan: Plan) -> Tensor:
        if plan.gains is None and plan.share == 1:
            return a.mm(b)
        return plan.scheme.partition.multiply_recovered(a, b, plan)

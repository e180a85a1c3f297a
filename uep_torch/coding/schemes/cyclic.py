"""`cyclic`: the cyclic gradient code of Tandon, Lei, Dimakis and Karampatziakis."""

from __future__ import annotations

import functools
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...kernels import upload
from ..decoder import ERROR_LIMIT
from ..partitions.cuts import cuts
from ..plan import Plan
from ..scheme import Scheme
from ..scheme_settings import SchemeSettings


class Solution(NamedTuple):
    """The factor on each reply, the weight that this gives each block, and the share of the product."""

    factors: np.ndarray
    weights: np.ndarray
    share: float


class Cyclic(Scheme):
    """Worker i combines the s + 1 blocks from i on. Any K − s replies give the sum of all blocks.

    From fewer replies it takes the combination that is nearest to that sum, by least squares.
    """

    fixed_partition, gradient_code = "cxr", True
    default_options: ClassVar = {"stragglers": 1}

    def __init__(self, settings: SchemeSettings) -> None:
        super().__init__(settings)
        self.code = cyclic_code(self.blocks, self.options["stragglers"])
        self._solutions = functools.lru_cache(4096)(self._solve)

    @classmethod
    def default_workers(cls, blocks: int) -> int:
        return blocks

    @classmethod
    def workers_wanted(cls, workers: int, blocks: int) -> str | None:
        return None if workers == blocks else str(blocks)

    def _solve(self, replied: tuple[int, ...], eps: float) -> Solution:
        rows = self.code[list(replied)]
        # Directions that would amplify rounding too much are left out, so such replies are not enough.
        factors = np.linalg.lstsq(rows.T, np.ones(self.blocks), rcond=eps / ERROR_LIMIT)[0]
        weights = factors @ rows
        is_exact = np.abs(weights - 1).max() < 1e-7
        return Solution(factors, weights, 1.0 if is_exact else float(weights.mean().clip(1e-9, 1 - 1e-9)))

    def index_weights(self, replied: Sequence[int], plan: Plan) -> np.ndarray:
        """(n,) the weight of each inner index in what these replies decode to."""
        return self._solutions(tuple(replied), plan.eps).weights.repeat(
            np.diff(cuts(plan.shape[1], self.blocks))
        )

    def encode(self, a: Tensor, b: Tensor, plan: Plan) -> tuple[list[tuple[Tensor, Tensor]], Any]:
        block_of, pairs = np.arange(self.blocks).repeat(np.diff(cuts(len(b), self.blocks))), []
        for row in self.code:
            held = np.flatnonzero(row[block_of])
            index = upload(held, a)
            pairs.append(
                (a.index_select(1, index) * self.constant(row[block_of[held]], a), b.index_select(0, index))
            )
        return pairs, plan.eps

    def enough(self, replied: list[int], plan: Plan) -> bool:
        return self.share(replied, plan) == 1

    def share(self, replied: list[int], plan: Plan) -> float:
        return self._solutions(tuple(replied), plan.eps).share if replied else 0.0

    def decode(self, replies: Mapping[int, Tensor], state: Any) -> Tensor:
        stacked = torch.stack([*replies.values()])
        return torch.tensordot(
            self.constant(self._solutions(tuple(replies), state).factors, stacked), stacked, 1
        )

    def simulate(self, a: Tensor, b: Tensor, replied: list[int], plan: Plan) -> Tensor:
        if self._solutions(tuple(replied), plan.eps).share == 1:
            return a.mm(b)
        return (a * self.constant(self.index_weights(replied, plan), a)).mm(b)

    def chance(self, received: int) -> float:
        return float(received > 0)


def cyclic_code(blocks: int, stragglers: int) -> np.ndarray:
    """(K, K) each worker's coefficients, in rows of unit length.

    Row i is the trigonometric polynomial that is zero on the K − s − 1 blocks that worker i lacks. Any K − s
    of these span all polynomials of that degree. Those include the constant if K − s is odd. Otherwise they
    include a half wave that is nowhere zero, and dividing by it puts the constant in their span.
    """
    index = np.arange(blocks)
    held = (index - index[:, None]) % blocks <= stragglers
    sines = np.sin(np.pi * (index - index[:, None]) / blocks) + np.eye(blocks)  # [zero, block]
    lacked = (~held).astype(float)
    sizes = np.where(
        held, lacked @ np.log(np.abs(sines)), -np.inf
    )  # logarithms, since the products underflow
    code = np.exp(sizes - sizes.max(1, keepdims=True)) * (-1.0) ** (lacked @ (sines < 0))
    if (blocks - stragglers) % 2 == 0:
        code /= np.sin(np.pi * (index + 0.5) / blocks)
    return code / np.linalg.norm(code, axis=1, keepdims=True)

"""`matdot`: the OrthoMatDot code of Fahim and Cadambe."""

from __future__ import annotations

import functools
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from numpy.polynomial import chebyshev
from torch import Tensor

from ..plan import Plan
from ..scheme import Scheme


class MatDot(Scheme):
    """Any 2K − 1 replies give the whole product, and fewer give nothing.

    The K blocks of each operand are the coefficients of a polynomial in an orthonormal Chebyshev basis, and a
    worker multiplies the two at a point of its own. The replies' polynomial then has `a @ b` as its constant
    term, since the products of different basis polynomials have none.
    """

    fixed_partition = "cxr"
    _terms = Scheme._everything  # as a `simulate` that returns `a @ b`, but with no unfolding

    @classmethod
    def default_workers(cls, blocks: int) -> int:
        return 2 * blocks + 5

    @classmethod
    def workers_wanted(cls, workers: int, blocks: int) -> str | None:
        return f"at least {2 * blocks - 1}" if workers < 2 * blocks - 1 else None

    @functools.cached_property
    def basis(self) -> np.ndarray:
        """(workers, 2K − 1) each basis polynomial at each worker's point."""
        values = chebyshev.chebvander(chebyshev.chebpts1(self.workers), 2 * self.blocks - 2)
        values[:, 1:] *= np.sqrt(2)
        return values

    def encode(self, a: Tensor, b: Tensor, plan: Plan) -> tuple[list[tuple[Tensor, Tensor]], Any]:
        mix, padding = self.constant(self.basis[:, : self.blocks], a), (0, 0, 0, -len(b) % self.blocks)
        left, right = (
            torch.tensordot(mix, F.pad(x, padding).unflatten(0, (self.blocks, -1)), 1) for x in (a.t(), b)
        )
        return list(zip(left.transpose(1, 2).unbind(), right.unbind(), strict=True)), None

    def enough(self, replied: list[int], plan: Plan) -> bool:
        return plan.well_conditioned(self.basis[replied])

    def decode(self, replies: Mapping[int, Tensor], state: Any) -> Tensor:
        stacked = torch.stack([*replies.values()])
        return torch.tensordot(
            self.constant(np.linalg.pinv(self.basis[list(replies)])[0], stacked), stacked, 1
        )

    def chance(self, received: int) -> float:
        return float(received >= 2 * self.blocks - 1)

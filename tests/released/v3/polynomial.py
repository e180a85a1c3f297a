"""The polynomial code of Yu, Maddah-Ali and Avestimehr: any K replies give the whole product.

Band i of A's rows is the coefficient of x^i in one polynomial, and band j of B's columns that of x^(rows·j)
in another. A worker multiplies the two at a point of its own. Each tile of the result is then one
coefficient of the replies' polynomial, which the server interpolates.
"""

import functools
from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

import uep_torch as uep


class Polynomial(uep.Scheme):
    fixed_partition = "rxc"
    # Real points often give an ill-conditioned system. Roots of unity rarely do, but make the tasks complex.
    default_options: ClassVar = {"points": "complex"}

    @classmethod
    def check_options(cls, options: Mapping[str, Any]) -> None:
        if options["points"] not in ("complex", "real"):
            raise ValueError(f"points must be complex or real, not {options['points']!r}")

    @classmethod
    def workers_wanted(cls, workers: int, blocks: int) -> str | None:
        return f"at least {blocks}" if workers < blocks else None

    @functools.cached_property
    def powers(self) -> np.ndarray:
        """(workers, K) the powers of each worker's point."""
        angles = np.pi * (np.arange(self.workers) + 0.5) / self.workers
        points = np.exp(2j * angles) if self.options["points"] == "complex" else np.cos(angles)
        return np.vander(points, self.blocks, increasing=True)

    def encode(self, a: Tensor, b: Tensor, plan: uep.Plan) -> tuple[list[tuple[Tensor, Tensor]], Any]:
        rows = self.grid[0]
        left, right = self.evaluate(self.powers[:, :rows], a), self.evaluate(self.powers[:, ::rows], b.t())
        return list(zip(left, right.transpose(1, 2), strict=True)), (len(a), b.shape[1])

    def evaluate(self, powers: np.ndarray, x: Tensor) -> Tensor:
        """At each worker's point, the polynomial whose coefficients are the bands of x's rows."""
        mix, count = self.constant(powers, x), powers.shape[1]
        bands = F.pad(x, (0, 0, 0, -len(x) % count)).unflatten(0, (count, -1))
        return torch.tensordot(mix, bands.to(mix.dtype), 1)

    def enough(self, replied: list[int], plan: uep.Plan) -> bool:
        return plan.well_conditioned(self.powers[replied])

    def decode(self, replies: Mapping[int, Tensor], state: tuple[int, int]) -> Tensor:
        stacked = torch.stack([*replies.values()])
        inverse = self.constant(np.linalg.pinv(self.powers[list(replies)]), stacked)
        tiles = torch.tensordot(inverse, stacked, 1).unflatten(0, self.grid[::-1])  # (j, i, height, width)
        return tiles.permute(1, 2, 0, 3).flatten(2).flatten(0, 1)[: state[0], : state[1]]


uep.register_scheme("polynomial", Polynomial)

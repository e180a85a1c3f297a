"""A gradient code for workers that differ, after Song and Choi, *Approximate Gradient Coding for Distributed
Learning with Heterogeneous Stragglers*.

A worker that is late with probability p holds a part of the batch in proportion to (1 − p)/p, and its reply
is divided by 1 − p, so the gradient is unbiased. Run it without `charge_work`, under which a larger part
would change p:

uep train mnist --plugin examples/song_choi.py --level step --scheme song-choi --tmax 2 --slowdowns 8 8 8 8
"""

import functools
from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

import uep_torch as uep


class SongChoi(uep.Scheme):
    fixed_partition, gradient_code, assigns_workers = "cxr", True, True
    #: A worker counts as late at least this often, or one that never is would get the whole batch.
    default_options: ClassVar = {"floor": 0.01}

    @classmethod
    def default_workers(cls, blocks: int) -> int:
        return blocks

    @classmethod
    def check_options(cls, options: Mapping[str, Any]) -> None:
        if not 0 < options["floor"] < 1:
            raise ValueError(f"floor must be a probability between 0 and 1, not {options['floor']}")

    @functools.cached_property
    def ends(self) -> np.ndarray:
        """(workers,) where each worker's part of the batch ends, as a fraction of it."""
        late = np.maximum(1 - self.reply_chances, self.options["floor"])
        parts = (1 - late) / late if self.reply_chances.any() else np.ones(self.workers)
        return parts.cumsum() / parts.sum()

    def encode(self, a: Tensor, b: Tensor, plan: uep.Plan) -> tuple[list[tuple[Tensor, Tensor]], None]:
        cuts = (self.ends[:-1] * len(b)).round().astype(int).tolist()
        return list(zip(a.tensor_split(cuts, 1), b.tensor_split(cuts), strict=True)), None

    def enough(self, replied: list[int], plan: uep.Plan) -> bool:
        return len(replied) == self.workers

    def share(self, replied: list[int], plan: uep.Plan) -> float:
        return len(replied) / self.workers

    def decode(self, replies: Mapping[int, Tensor], state: None) -> Tensor:
        stacked, chances = torch.stack([*replies.values()]), self.reply_chances[list(replies)]
        return torch.tensordot(self.constant(1 / np.where(chances > 0, chances, 1), stacked), stacked, 1)


uep.register_scheme("song-choi", SongChoi)

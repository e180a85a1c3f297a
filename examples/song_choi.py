"""A gradient code for workers that differ, after Song and Choi, *Approximate Gradient Coding for Distributed
Learning with Heterogeneous Stragglers*.

A worker that is late with probability p holds a part of the batch in proportion to (1 − p)/p, and its reply
is divided by 1 − p, so the gradient is unbiased. Run it without `charge_work`, under which a larger part
would change p:

uep train mnist --plugin examples/song_choi.py --level step --scheme song-choi --tmax 2 --slowdowns 8 8 8 8
"""

from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np

import uep_torch as uep


class SongChoi(uep.GradientCode):
    assigns_workers = True  # for reply_chances
    #: A worker counts as late at least `floor` of the time, or one that never is would get the whole batch.
    default_options: ClassVar = {"floor": 0.01, "parts": 64}

    @classmethod
    def check_options(cls, options: Mapping[str, Any]) -> None:
        if not 0 < options["floor"] < 1:
            raise ValueError(f"floor must be a probability between 0 and 1, not {options['floor']}")

    def matrix(self, rng: np.random.Generator) -> np.ndarray:
        late, parts = np.maximum(1 - self.reply_chances, self.options["floor"]), self.options["parts"]
        loads = (1 - late) / late if self.reply_chances.any() else np.ones(self.workers)
        holders = np.searchsorted(loads.cumsum() / loads.sum(), (np.arange(parts) + 0.5) / parts)
        return np.arange(self.workers)[:, None] == holders

    def factors(self, replied: list[int]) -> np.ndarray:
        return 1 / np.where(self.reply_chances > 0, self.reply_chances, 1)[replied]


uep.register_scheme("song-choi", SongChoi)

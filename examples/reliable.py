"""A scheme for workers that differ: the most important blocks go to the workers that most often reply.

uep loss --plugin examples/reliable.py --schemes reliable ew --slowdowns 8 8 8 8 8 8 8 8 8 8
"""

import functools
from collections.abc import Sequence
from typing import ClassVar

import numpy as np

import uep_torch as uep


class Reliable(uep.BlockCode):
    """Each task is one block. Block k is taken to hold `decay` to the power of k of the product's energy."""

    has_classes, assigns_workers, draws_windows = True, True, False
    default_options: ClassVar = {"decay": 0.3}

    def make_windows(self) -> tuple[np.ndarray, np.ndarray]:
        return np.eye(self.blocks, dtype=bool), np.full(self.blocks, 1 / self.blocks)

    @functools.cached_property
    def block_of(self) -> list[int]:
        """From the most reliable worker down, each gets the block whose loss would now cost the most."""
        at_risk, block_of = self.options["decay"] ** np.arange(self.blocks), [0] * self.workers
        for worker in np.argsort(-self.reply_chances, kind="stable"):
            block_of[worker] = block = int(at_risk.argmax())
            at_risk[block] *= 1 - self.reply_chances[worker]
        return block_of

    def assign(self, draws: Sequence[int]) -> list[int]:
        return self.block_of


uep.register_scheme("reliable", Reliable)

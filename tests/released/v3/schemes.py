"""The user's schemes that this release's pickled model names."""

from typing import ClassVar

import numpy as np
import torch
from torch import nn

import uep_torch as uep


class Cyclic(uep.Scheme):
    """Complex tasks on the grid's bands of rows, with an option. A later built-in scheme took its name."""

    default_options: ClassVar = {"factor": 1.0}

    @classmethod
    def check_options(cls, options):
        if options["factor"] <= 0:
            raise ValueError("factor must be positive")

    def code(self):
        return np.vander(np.exp(2j * np.pi * np.arange(self.workers) / self.workers), self.grid[0])

    def encode(self, a, b, plan):
        mix, count = self.constant(self.code(), a), self.grid[0]
        bands = nn.functional.pad(a, (0, 0, 0, -len(a) % count)).unflatten(0, (count, -1)).to(mix.dtype)
        return [(each, b.to(mix.dtype)) for each in torch.tensordot(mix, bands, 1)], len(a)

    def enough(self, replied, plan):
        return plan.well_conditioned(self.code()[replied])

    def decode(self, replies, state):
        stacked = torch.stack([*replies.values()])
        inverse = self.constant(np.linalg.pinv(self.code()[list(replies)]), stacked)
        return self.options["factor"] * torch.tensordot(inverse, stacked, 1).flatten(0, 1)[:state]


class FirstOrAll(uep.BlockCode):
    has_classes = True

    def make_windows(self):
        first, everything = np.arange(self.blocks) == 0, np.ones(self.blocks, dtype=bool)
        return np.stack([first, everything]), np.array([0.5, 0.5])


class Doubles(uep.BlockCode):
    """Fixed tasks, each of one block times two. It overrides every method that `BlockCode` adds."""

    draws_windows = False

    def make_windows(self):
        return np.eye(self.blocks, dtype=bool), np.ones(self.blocks) / self.blocks

    def assign(self, draws):
        return [task % self.blocks for task in range(len(draws))]

    def coefficients(self, seed, windows):
        return 2.0 * self.windows[windows]

    def systems(self, plan, replies):
        return [(replies, sorted({plan.windows[each] for each in replies}))] if replies else []

    def recovery_table(self, window_probs):
        return None


uep.register_scheme("cyclic", Cyclic)
uep.register_scheme("first-or-all", FirstOrAll)
uep.register_scheme("doubles", Doubles)

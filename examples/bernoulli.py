"""A gradient code in a few lines: the Bernoulli code of Charles, Papailiopoulos and Ellenberg.

uep loss --level step --plugin examples/bernoulli.py --workers 30 --schemes bernoulli fractional:stragglers=2
"""

from typing import ClassVar

import numpy as np

import uep_torch as uep


class Bernoulli(uep.GradientCode):
    default_options: ClassVar = {"load": 3}

    def matrix(self, rng: np.random.Generator) -> np.ndarray:
        held = rng.random((self.workers, self.workers)) < self.options["load"] / self.workers
        return held | np.diag(~held.any(0))  # a part that nobody drew goes to the worker with its number


uep.register_scheme("bernoulli", Bernoulli)

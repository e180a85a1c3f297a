"""A latency with a floor and a heavy tail."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..checks import is_positive
from .base import BuiltIn


@dataclass(frozen=True)
class Pareto(BuiltIn):
    """F(t) = 1 − (scale / t)^index from `scale` on. The mean time is scale·index / (index − 1)."""

    scale: float = 1.0
    index: float = 2.0

    def __post_init__(self) -> None:
        if not (is_positive(self.scale) and is_positive(self.index)):
            raise ValueError(f"{self} needs a positive scale and a positive index")

    def cdf(self, time: np.ndarray) -> np.ndarray:
        return 1 - (self.scale / np.maximum(time, self.scale)) ** self.index

    def quantile(self, share: np.ndarray) -> np.ndarray:
        return self.scale * (1 - share) ** (-1 / self.index)

"""A latency with a floor: no worker can beat the time that the work itself takes."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..checks import is_non_negative, is_positive
from .base import BuiltIn


@dataclass(frozen=True)
class ShiftedExponential(BuiltIn):
    """F(t) = 1 − exp(−rate·(t − shift)) from `shift` on. The mean time is shift + 1 / rate."""

    shift: float = 1.0
    rate: float = 1.0

    def __post_init__(self) -> None:
        if not (is_non_negative(self.shift) and is_positive(self.rate)):
            raise ValueError(f"{self} needs a shift of zero or more and a positive rate")

    def cdf(self, time: np.ndarray) -> np.ndarray:
        return -np.expm1(-self.rate * np.maximum(time - self.shift, 0))

    def quantile(self, share: np.ndarray) -> np.ndarray:
        return self.shift - np.log1p(-share) / self.rate

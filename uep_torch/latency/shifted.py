"""A latency with a minimum time: that of the work itself."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._support.checks import is_non_negative, is_positive
from .base import BuiltIn


@dataclass(frozen=True)
class ShiftedExponential(BuiltIn):
    """A fixed time plus an exponential delay: F(t) = 1 − exp(−rate·(t − shift)) for t ≥ shift.

    Args:
        shift: The shortest possible time.
        rate: The rate of the delay. The mean time is shift + 1 / rate.

    Raises:
        ValueError: `shift` is negative, or `rate` is not a positive number.

    Examples:
        >>> import numpy as np
        >>> import uep_torch as uep
        >>> uep.ShiftedExponential(shift=1, rate=1).cdf(np.array([1.0, 2.0])).round(3).tolist()
        [0.0, 0.632]
    """

    shift: float = 1.0
    rate: float = 1.0

    def __post_init__(self) -> None:
        if not (is_non_negative(self.shift) and is_positive(self.rate)):
            raise ValueError(f"{self} needs a shift of zero or more and a positive rate")

    def cdf(self, time: np.ndarray) -> np.ndarray:
        return -np.expm1(-self.rate * np.maximum(time - self.shift, 0))

    def quantile(self, share: np.ndarray) -> np.ndarray:
        return self.shift - np.log1p(-share) / self.rate

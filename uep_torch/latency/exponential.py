"""The paper's latency model."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._support.checks import is_positive
from .base import BuiltIn


@dataclass(frozen=True)
class Exponential(BuiltIn):
    """Exponentially distributed times, as in the paper: F(t) = 1 − exp(−rate·t).

    Args:
        rate: Replies per unit of time. The mean time is 1 / rate.

    Raises:
        ValueError: `rate` is not a positive number.

    Examples:
        >>> import numpy as np
        >>> import uep_torch as uep
        >>> uep.Exponential(rate=0.5).cdf(np.array([0.0, 2.0])).round(3).tolist()
        [0.0, 0.632]
    """

    rate: float = 0.5

    def __post_init__(self) -> None:
        if not is_positive(self.rate):
            raise ValueError(f"the rate of an exponential latency must be positive, not {self.rate!r}")

    def cdf(self, time: np.ndarray) -> np.ndarray:
        return -np.expm1(-self.rate * np.maximum(time, 0))

    def quantile(self, share: np.ndarray) -> np.ndarray:
        return -np.log1p(-share) / self.rate

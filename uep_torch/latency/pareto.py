"""A latency with a minimum time and a heavy tail."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._support.checks import is_positive
from .base import BuiltIn


@dataclass(frozen=True)
class Pareto(BuiltIn):
    """Heavy-tailed times: F(t) = 1 − (scale / t)^index for t ≥ scale.

    Args:
        scale: The shortest possible time.
        index: The exponent of the tail. A smaller one gives slower stragglers. The mean time is
            scale·index / (index − 1) for an index above 1, and infinite otherwise.

    Raises:
        ValueError: `scale` or `index` is not a positive number.

    Examples:
        >>> import numpy as np
        >>> import uep_torch as uep
        >>> uep.Pareto(scale=1, index=2).cdf(np.array([0.5, 2.0])).tolist()
        [0.0, 0.75]
    """

    scale: float = 1.0
    index: float = 2.0

    def __post_init__(self) -> None:
        if not (is_positive(self.scale) and is_positive(self.index)):
            raise ValueError(f"{self} needs a positive scale and a positive index")

    def cdf(self, time: np.ndarray) -> np.ndarray:
        return 1 - (self.scale / np.maximum(time, self.scale)) ** self.index

    def quantile(self, share: np.ndarray) -> np.ndarray:
        return self.scale * (1 - share) ** (-1 / self.index)

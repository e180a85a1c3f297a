"""What every latency model provides."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import ClassVar

import numpy as np


class Latency(ABC):
    """The distribution of a worker's time. A time of `inf` is a task that failed."""

    #: Measured times already reflect the size of the cluster, so the default Ω leaves them alone.
    measured: ClassVar[bool] = False

    @abstractmethod
    def cdf(self, time: np.ndarray) -> np.ndarray:
        """The chance of a reply by each time."""

    @abstractmethod
    def sample(self, rng: np.random.Generator, count: int) -> np.ndarray:
        """`count` independent times."""

"""What every latency model provides."""

from __future__ import annotations

import inspect
from abc import ABC, abstractmethod
from typing import ClassVar

import numpy as np

from ..checks import unknown


class Latency(ABC):
    """The distribution of a worker's time. A time of `inf` is a task that failed.

    A model of your own needs `cdf` and `quantile`, which take and return NumPy arrays of any shape.
    """

    #: Measured times already reflect the size of the cluster, so the default Ω leaves them alone.
    measured: ClassVar[bool] = False
    #: Whether `parse` takes a path.
    reads_file: ClassVar[bool] = False

    @classmethod
    def parse(cls, arguments: str) -> Latency:
        """The model with these `name=number` pairs, separated by commas."""
        names, values = inspect.signature(cls).parameters, {}
        for pair in filter(str.strip, arguments.split(",")):
            name, _, number = (part.strip().lower() for part in pair.partition("="))
            try:
                values[name] = float(number)
            except ValueError:
                form = ",".join(f"{each}=NUMBER" for each in names)
                raise ValueError(f"cannot read the latency's {arguments!r}; write {form}") from None
            if name not in names:
                raise ValueError(unknown("latency parameter", name, names))
        return cls(**values)

    @abstractmethod
    def cdf(self, time: np.ndarray) -> np.ndarray:
        """The chance of a reply by each time."""

    @abstractmethod
    def quantile(self, share: np.ndarray) -> np.ndarray:
        """The least time by which each share of workers, in (0, 1), has replied."""

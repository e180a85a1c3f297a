"""What every latency model provides."""

from __future__ import annotations

import dataclasses
import inspect
from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np

from ..checks import plain, unknown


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


class BuiltIn(Latency):
    """A built-in model. It is a dataclass, and is pickled as its fields alone, in plain Python types."""

    def __getstate__(self) -> dict[str, Any]:
        return {field.name: plain(getattr(self, field.name)) for field in dataclasses.fields(self)}  # type: ignore[arg-type]


def from_fields(values: Mapping[str, Any]) -> Latency | None:
    """The model that `dataclasses.asdict` turned into these values, if only one has such fields."""
    kinds: list[Any] = [Latency]
    for kind in kinds:
        kinds += kind.__subclasses__()
    classes: Any = filter(dataclasses.is_dataclass, kinds)
    fitting = {kind for kind in classes if {field.name for field in dataclasses.fields(kind)} == set(values)}
    return fitting.pop()(**values) if len(fitting) == 1 else None

"""What every latency model provides."""

from __future__ import annotations

import dataclasses
import inspect
from abc import ABC, abstractmethod
from typing import Any, ClassVar

import numpy as np

from .._support.checks import plain, unknown


class Latency(ABC):
    """The distribution of the time that a worker takes for a task. A time of `inf` is a task that failed.

    To write your own model, subclass this and define `cdf` and `quantile`. It may change between products.

    Attributes:
        measured: Set it to True if the times were measured on a real cluster. They then already reflect
            the size of a task, so `UEPConfig.omega` defaults to 1.

    Examples:
        >>> import numpy as np
        >>> import uep_torch as uep
        >>> class Uniform(uep.Latency):
        ...     def cdf(self, time):
        ...         return np.clip(time / 4, 0, 1)
        ...
        ...     def quantile(self, share):
        ...         return 4 * share
        >>> config = uep.UEPConfig(latency=Uniform(), tmax=3)
        >>> config.latency.cdf(np.array([1.0, 3.0])).tolist()
        [0.25, 0.75]
    """

    measured: ClassVar[bool] = False
    #: Whether `parse` takes a path.
    reads_file: ClassVar[bool] = False

    @classmethod
    def parse(cls, arguments: str) -> Latency:
        """Build the model from the text after the colon in a `--latency` flag.

        Args:
            arguments: `name=number` pairs, separated by commas.

        Returns:
            The model, with defaults for the parameters that are not given.

        Raises:
            ValueError: A name is unknown, or a value is not a valid number.

        Examples:
            >>> import uep_torch as uep
            >>> uep.Pareto.parse("index=3")
            Pareto(scale=1.0, index=3.0)
        """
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
        """The probability that a worker has replied by each time.

        Args:
            time: An array of any shape. It may hold `inf`.

        Returns:
            Probabilities of the same shape. At `inf`, the probability that the task does not fail.

        Examples:
            >>> import numpy as np
            >>> import uep_torch as uep
            >>> uep.Pareto(scale=1, index=2).cdf(np.array([1.0, 2.0])).tolist()
            [0.0, 0.75]
        """

    @abstractmethod
    def quantile(self, share: np.ndarray) -> np.ndarray:
        """The inverse of `cdf`: the earliest time by which a given fraction of the workers has replied.

        Args:
            share: Fractions strictly between 0 and 1, in an array of any shape.

        Returns:
            Times of the same shape, with `inf` where too many tasks fail to reach that fraction.

        Examples:
            >>> import numpy as np
            >>> import uep_torch as uep
            >>> uep.Pareto(scale=1, index=2).quantile(np.array([0.75])).tolist()
            [2.0]
        """


class BuiltIn(Latency):
    """A built-in model. It is a dataclass, and is pickled as its fields alone, in plain Python types."""

    def __getstate__(self) -> dict[str, Any]:
        return {field.name: plain(getattr(self, field.name)) for field in dataclasses.fields(self)}  # type: ignore[arg-type]

"""A latency that was measured."""

from __future__ import annotations

import functools
import math
import os
import zlib
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from .._support.checks import is_number
from .._support.files import write_text
from .base import BuiltIn
from .times_file import format_times, read_once, read_times


@dataclass(frozen=True)
class Empirical(BuiltIn):
    """Measured times. Each task takes one of them, drawn at random. `UEPConfig.omega` defaults to 1.

    Args:
        times: A sequence, array or tensor of times, in the unit of `tmax`. `inf` is a task that failed.

    Raises:
        ValueError: A time is negative or not a number, or no time is finite.

    Examples:
        >>> import numpy as np
        >>> import uep_torch as uep
        >>> latency = uep.Empirical([0.8, 1.1, 4.0, float("inf")])
        >>> latency.cdf(np.array([1.5, np.inf])).tolist()
        [0.5, 0.75]
    """

    times: Sequence[float]
    measured = True
    reads_file = True

    def __post_init__(self) -> None:
        if isinstance(self.times, str | os.PathLike):
            raise ValueError("Empirical takes the times themselves; for a file use Empirical.from_file(path)")
        times = tuple(self.times.tolist() if hasattr(self.times, "tolist") else self.times)
        floats = set(map(type, times)) == {float}  # then NumPy can check them, which is much quicker
        if not (floats and (np.array(times) >= 0).all()):
            for bad in (time for time in times if not (is_number(time) and time >= 0)):
                raise ValueError(f"a measured time must be zero or more, or inf for a failure, not {bad!r}")
        if not any(time < math.inf for time in times):
            raise ValueError("an empirical latency needs at least one finite time")
        object.__setattr__(self, "times", tuple(map(float, times)))

    @classmethod
    def from_file(
        cls, path: str | os.PathLike[str], column: str | int | None = None, *, unit: str | None = None
    ) -> Empirical:
        """Read times from a list, a table, a log of `key=value` pairs, or a JSON list of numbers.

        Times become seconds if the file has their unit: beside each value, in the header, or in a column of
        its own. Otherwise they are taken as they are.

        Args:
            path: A text file of up to 200 MB.
            column: The column of times, by its name or its number from 1. By default it is found from the
                header and the values.
            unit: The unit of plain numbers, such as `"ms"`, whatever the header says. `"s"` keeps them.

        Returns:
            The model of the file's times, with `inf` for each failed task.

        Raises:
            ValueError: The file cannot be read, a value is not a time, or the column is unclear. The message
                gives the line and the remedy.

        Examples:
            >>> import pathlib, tempfile
            >>> import uep_torch as uep
            >>> with tempfile.TemporaryDirectory() as folder:
            ...     path = pathlib.Path(folder, "ping.log")
            ...     with path.open("w") as file:
            ...         print("seq=1 time=820 ms", "seq=2 time=timeout", sep="\\n", file=file)
            ...     uep.Empirical.from_file(path).times
            (0.82, inf)
        """
        return cls(read_times(Path(path), column, unit).announced(path))

    @classmethod
    def parse(cls, arguments: str) -> Empirical:
        """Read the text after the colon in `--latency empirical:FILE,column=NAME,unit=ms`."""
        return read_once(cls, read_times, arguments)[0]

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the times to a new file, which `from_file` reads back exactly.

        Args:
            path: The file to create.

        Raises:
            FileExistsError: The file exists. It is never overwritten.

        Examples:
            >>> import pathlib, tempfile
            >>> import uep_torch as uep
            >>> with tempfile.TemporaryDirectory() as folder:
            ...     path = pathlib.Path(folder, "times.csv")
            ...     uep.Empirical([0.8, 1.1]).save(path)
            ...     uep.Empirical.from_file(path).times
            (0.8, 1.1)
        """
        if Path(path).exists():
            raise FileExistsError(f"{path} already exists; choose another name")
        write_text(Path(path), format_times(self.times))

    @functools.cached_property
    def _sorted(self) -> np.ndarray:
        return np.sort(self.times)

    def cdf(self, time: np.ndarray) -> np.ndarray:
        return self._sorted.searchsorted(np.minimum(time, np.finfo(float).max), "right") / len(self.times)

    def quantile(self, share: np.ndarray) -> np.ndarray:
        return self._sorted[np.ceil(share * len(self.times)).astype(int) - 1]

    @functools.cached_property
    def _checksum(self) -> int:
        return zlib.crc32(self._sorted.tobytes())

    def __hash__(self) -> int:
        return self._checksum

    def __repr__(self) -> str:
        return f"Empirical({len(self.times)} times, checksum {self._checksum:08x})"

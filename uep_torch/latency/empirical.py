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

from ..checks import is_number
from ..files import write_text
from .base import BuiltIn
from .times_file import format_times, read_times


@dataclass(frozen=True)
class Empirical(BuiltIn):
    """Each time is one of `times`, drawn at random. `inf` is a task that failed. Ω defaults to 1."""

    times: Sequence[float]
    measured = True
    reads_file = True

    def __post_init__(self) -> None:
        if isinstance(self.times, str | os.PathLike):
            raise ValueError("Empirical takes the times themselves; for a file use Empirical.from_file(path)")
        times = tuple(self.times.tolist() if hasattr(self.times, "tolist") else self.times)
        floats = set(map(type, times)) == {float}  # then a million are checked at once
        if not (floats and (np.array(times) >= 0).all()):
            for bad in (time for time in times if not (is_number(time) and time >= 0)):
                raise ValueError(f"a measured time must be zero or more, or inf for a failure, not {bad!r}")
        if not any(time < math.inf for time in times):
            raise ValueError("an empirical latency needs at least one finite time")
        object.__setattr__(self, "times", tuple(map(float, times)))

    @classmethod
    def from_file(cls, path: str | os.PathLike[str], column: str | None = None) -> Empirical:
        """Read a list or table of times. `column` names the one to use if a table has several."""
        return cls(read_times(Path(path), column).values)

    @classmethod
    def parse(cls, arguments: str) -> Empirical:
        return cls.parse_with_column(arguments)[0]

    @classmethod
    def parse_with_column(cls, arguments: str) -> tuple[Empirical, str]:
        """The model of `FILE` or `FILE,column=NAME`, and the column that was read."""
        path, _, column = arguments.partition(",column=")
        if not path:
            raise ValueError("an empirical latency needs a file, as in 'empirical:times.csv'")
        file = Path(path).expanduser()
        version = (file.resolve(), file.stat().st_mtime_ns, file.stat().st_size) if file.is_file() else None
        return _read_once(file, column or None, version)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the times to a new file that `from_file` reads."""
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


@functools.lru_cache(4)
def _read_once(path: Path, column: str | None, version: object) -> tuple[Empirical, str]:
    """A command names its file of times in every run's settings. It is read again only if it has changed."""
    times = read_times(path, column)
    return Empirical(times.values), times.column

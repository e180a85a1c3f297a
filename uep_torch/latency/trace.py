"""A latency whose workers have an identity and a past."""

from __future__ import annotations

import functools
import os
import zlib
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from .._support.files import atomic, write_text
from .base import BuiltIn
from .empirical import Empirical
from .times_file import read_once
from .trace_file import format_trace, read_trace


@dataclass(frozen=True)
class Trace(BuiltIn):
    """A table of times, with a row for each round and a column for each worker. It is replayed row by row.

    So workers can be slow together, stay slow, and differ. `at_step` chooses the round. With more columns
    than a config has workers, they are cut into groups of that many, which wrap round the columns so that
    each plays equally often. A group plays all its rounds before the next. `UEPConfig.omega` defaults to 1.

    Args:
        times: A (rounds, workers) array, tensor or nested list, in the unit of `tmax`. `inf` is a failure.

    Raises:
        ValueError: The times are not such a table, one is negative or not a number, or none is finite.

    Examples:
        >>> import numpy as np
        >>> import uep_torch as uep
        >>> speeds = np.linspace(1, 4, 15)
        >>> trace = uep.Trace(np.random.default_rng(0).exponential(speeds, (1000, 15)))
        >>> np.shape(uep.UEPConfig(latency=trace, tmax=2).latency.times)
        (1000, 15)
    """

    times: Any
    measured = True
    reads_file = True

    def __post_init__(self) -> None:
        if isinstance(self.times, str | os.PathLike):
            raise ValueError("Trace takes the times themselves; for a file use Trace.from_file(path)")
        try:
            table = np.array(self.times.tolist() if hasattr(self.times, "tolist") else self.times)
        except ValueError:
            raise ValueError(
                "a trace needs a time for every worker in every round, or inf for a failure"
            ) from None
        if table.ndim != 2 or not table.size or table.dtype.kind not in "iuf":
            raise ValueError(
                f"a trace must be a (rounds, workers) table of numbers, not {table.shape} of {table.dtype}; "
                f"for times with no rounds, use Empirical"
            )
        for round, worker in np.argwhere(~(table >= 0))[:1]:
            raise ValueError(
                f"a time must be zero or more, or inf for a failure, but worker {worker} has "
                f"{table[round, worker]} in round {round}"
            )
        if not np.isfinite(table).any():
            raise ValueError("a trace needs at least one finite time")
        object.__setattr__(self, "times", tuple(map(tuple, table.astype(float).tolist())))

    @classmethod
    def from_file(cls, path: str | os.PathLike[str], column: Any = None, *, unit: str | None = None) -> Trace:
        """Read a table with columns for the round, the worker and the time; one with a row for each round; or
        a `.npy` file. Rows may come in any order, and values are read as by `Empirical.from_file`.

        Args:
            path: A file of up to 200 MB and ten million times.
            column: In the first form, the column of times, by its name or its number from 1. Otherwise
                a sequence of the workers' columns.
            unit: As in `Empirical.from_file`.

        Returns:
            The trace, with rounds and workers in the order of their labels.

        Raises:
            ValueError: The file cannot be read, its layout is unclear, or a pair of round and worker is
                missing or repeated.
        """
        return cls(read_trace(Path(path), column, unit).announced(path))

    @classmethod
    def parse(cls, arguments: str) -> Trace:
        """Read the text after the colon in `--latency trace:FILE,column=NAME,unit=ms`."""
        return read_once(cls, read_trace, arguments)[0]

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the trace to a new file, which `from_file` reads back exactly.

        Args:
            path: The file to create: a `.npy` file if it is named so, and otherwise a CSV.

        Raises:
            FileExistsError: The file exists. It is never overwritten.
        """
        if (path := Path(path)).exists():
            raise FileExistsError(f"{path} already exists; choose another name")
        if path.suffix.lower() == ".npy":
            with atomic(path) as scratch, scratch.open("wb") as file:
                np.save(file, self.table)
        else:
            write_text(path, format_trace(self.times))

    @functools.cached_property
    def table(self) -> np.ndarray:
        """(rounds, workers) the times, as a read-only array."""
        (table := np.array(self.times)).flags.writeable = False
        return table

    @functools.cached_property
    def _pooled(self) -> Empirical:
        return Empirical(self.table.ravel().tolist())

    def cdf(self, time: np.ndarray) -> np.ndarray:
        return self._pooled.cdf(time)

    def quantile(self, share: np.ndarray) -> np.ndarray:
        return self._pooled.quantile(share)

    @functools.cached_property
    def _checksum(self) -> int:
        return zlib.crc32((self.table + 0.0).tobytes())  # adding zero makes -0.0 the same as 0.0

    def __hash__(self) -> int:
        return self._checksum

    def __repr__(self) -> str:
        return (
            f"Trace({len(self.times)} rounds of {len(self.times[0])} workers, checksum {self._checksum:08x})"
        )

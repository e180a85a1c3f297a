"""Where a command's results go."""

from __future__ import annotations

import os
from pathlib import Path
from typing import NamedTuple

FORMATS = ("png", "pdf", "svg")


class Output(NamedTuple):
    """
    Attributes:
        folder: It holds the runs, and everything else unless `file` is given.
        format: That of the pictures.
        file: The one picture, if the user has named it. Its table then goes beside it.
    """

    folder: Path
    format: str = FORMATS[0]
    file: Path | None = None

    def picture(self, name: str) -> Path:
        return self.file or self.folder / f"{name}.{self.format}"

    def beside(self, name: str) -> Output:
        """Where further results go. If the user has named the picture, their names start with its name."""
        return self._replace(file=self.file and self.file.with_stem(f"{self.file.stem}-{name}"))

    def table(self, name: str) -> Path:
        return self.file.with_suffix(".csv") if self.file else self.folder / f"{name}.csv"


def usual_jobs() -> int:
    return min(8, len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1)

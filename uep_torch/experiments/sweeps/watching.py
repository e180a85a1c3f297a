"""Showing the epochs of long runs beside a progress bar. They are read from the folders of the runs."""

from __future__ import annotations

import contextlib
import os
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

from tqdm import tqdm

from ..settings import Settings
from ..training.run_folder import RunFolder

#: Seconds between two looks at the runs.
INTERVAL = 2.0
_TAIL_BYTES = 1 << 16


@contextlib.contextmanager
def showing(bar: tqdm, status: Callable[[], str]) -> Iterator[None]:
    """Keep `status()` up to date at the end of a bar, whichever processes do the work."""
    done = threading.Event()

    def follow() -> None:
        while not done.wait(INTERVAL):
            bar.set_postfix_str(status())

    (thread := threading.Thread(target=follow, daemon=True)).start()
    try:
        yield
    finally:
        done.set()
        thread.join()
        bar.set_postfix_str("", refresh=False)


class Epochs:
    """Calling it says how many epochs each run has done, of those that are being trained now."""

    def __init__(self, runs: Sequence[Settings]) -> None:
        self._open, self._since = {run: RunFolder(Path(run.run_dir or "")) for run in runs}, time.time()

    def __call__(self) -> str:
        found = []
        for run, folder in list(self._open.items()):
            with contextlib.suppress(OSError, ValueError, IndexError):  # it has no whole row yet
                if folder.metrics.stat().st_mtime < self._since:
                    continue
                if folder.summary.exists():
                    del self._open[run]
                else:
                    found.append(f"{run.scheme}: {_epochs_in(folder.metrics)} of {_planned(run)} epochs")
        return "; ".join(found)


def _planned(run: Settings) -> str:
    may_stop = run.warmup_accuracy or run.stop_accuracy or run.stop_train_accuracy or run.max_steps
    return "at most " * bool(may_stop) + str(run.epochs - (run.warmup_epochs if run.warm_start else 0))


def _epochs_in(metrics: Path) -> int:
    """From the second cell of the first row and of the last whole one, since the file may be large."""
    with metrics.open("rb") as file:
        first = [file.readline(), file.readline()][1]
        file.seek(max(0, file.seek(0, os.SEEK_END) - _TAIL_BYTES))
        last = file.read().split(b"\n")[-2]
    return int(last.split(b",")[1]) - int(first.split(b",")[1]) + 1

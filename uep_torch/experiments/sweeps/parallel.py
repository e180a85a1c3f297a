"""Many runs, each in a fresh process, skipping those that have ended."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, TypeVar

from tqdm import tqdm

from ...latency import times_file
from ...latency.specs import source_of
from .. import data
from ..settings import Settings
from ..training.loop import train
from ..training.run_folder import RunFolder
from . import reusing
from .processes import in_fresh_processes
from .watching import Epochs, showing

Result = TypeVar("Result")


def placed(settings: Settings, folder: Path) -> Settings:
    """The settings of a resumable run in `folder`. One thread, so that results do not depend on --jobs."""
    return settings.replace(run_dir=str(folder), resume=True, threads=settings.threads or 1)


def run_one(settings: Settings) -> dict[str, Any]:
    """Finish a placed run in this process."""
    return train(settings, RunFolder.of(settings))


def run_all(runs: Sequence[Settings], jobs: int, title: str, targets: Sequence[float] = ()) -> None:
    """Finish every placed run. Conflicts with existing folders are refused before any starts.

    Args:
        targets: Until a run has reached these accuracies or losses, it is evaluated often.
    """
    waiting = reusing.unfinished(unique := list(dict.fromkeys(runs)))
    calls = []
    for run in waiting:
        times = {key: found for key, found in times_file.known.items() if key[1] == source_of(run.latency)}
        dataset = data.load(run.task, run.data_dir, run.offline)
        calls.append(functools.partial(_run, run, dataset, times, targets))
    each(calls, jobs, title, done=len(unique) - len(waiting), status=Epochs(waiting))
    reusing.require_one_code(unique)


def _run(settings: Settings, dataset: data.Dataset, times: dict[Any, Any], targets: Sequence[float]) -> None:
    """The command has read the data and any file of times, once for all its runs."""
    times_file.known.update(times)
    train(settings, RunFolder.of(settings), dataset=dataset, targets=targets)


def each(
    calls: Sequence[Callable[[], Result]],
    jobs: int,
    title: str,
    *,
    done: int = 0,
    status: Callable[[], str] = str,
) -> list[Result]:
    """The result of each call, from a fresh process, with a progress bar and its `status()`."""
    with tqdm(desc=title, total=done + len(calls), initial=done, smoothing=0) as bar, showing(bar, status):
        return in_fresh_processes(calls, jobs, bar.update)

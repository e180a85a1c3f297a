"""Many runs, each in a fresh process, skipping those that have ended."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

from tqdm import tqdm

from ...latency import times_file
from ...latency.specs import source_of
from .. import data
from ..data.base import SAMPLE
from ..errors import UserError
from ..settings import Settings
from ..training.loop import train
from ..training.run_folder import RunFolder
from . import reusing
from .processes import Jobs, in_fresh_processes
from .watching import Epochs, showing

Result = TypeVar("Result")


def placed(settings: Settings, folder: Path) -> Settings:
    """The settings of a resumable run in `folder`. One thread, so that results do not depend on --jobs."""
    return settings.replace(run_dir=str(folder), resume=True, threads=settings.threads or 1)


def run_all(runs: Sequence[Settings], jobs: Jobs, title: str, targets: Sequence[float] = ()) -> None:
    """Finish every placed run. Conflicts with existing folders are refused before any starts.

    Args:
        targets: Until a run has reached these accuracies or losses, it is evaluated often.
    """
    waiting = reusing.unfinished(unique := list(dict.fromkeys(runs)))
    calls = [functools.partial(_run, run, Read.of(run, jobs), targets) for run in waiting]
    each(calls, jobs, title, done=len(unique) - len(waiting), status=Epochs(waiting))
    reusing.require_one_code(unique)


class Read(NamedTuple):
    """The data and any file of times, which the command has read once for all its runs.

    Attributes:
        dataset: For other machines, only the name of the paper's data, which is too large to send.
    """

    dataset: data.Dataset | str
    times: dict[Any, Any]

    @classmethod
    def of(cls, run: Settings, jobs: Jobs) -> Read:
        times = {key: found for key, found in times_file.known.items() if key[1] == source_of(run.latency)}
        dataset = data.load(run.task, run.data_dir, run.offline)
        return cls(dataset if dataset.anew or isinstance(jobs, int) else dataset.name, times)

    def opened(self, run: Settings) -> data.Dataset:
        """The data, in the run's own process."""
        times_file.known.update(self.times)
        if not isinstance(self.dataset, str):
            return self.dataset
        if (
            found := data.load(run.task, run.data_dir, run.offline or self.dataset == SAMPLE)
        ).name != self.dataset:
            raise UserError(
                f"a worker has found {found.name}, and not {self.dataset}; give a --data-dir that all see"
            )
        return found


def _run(settings: Settings, read: Read, targets: Sequence[float]) -> None:
    train(settings, RunFolder.of(settings), dataset=read.opened(settings), targets=targets)


def each(
    calls: Sequence[Callable[[], Result]],
    jobs: Jobs,
    title: str,
    *,
    done: int = 0,
    status: Callable[[], str] = str,
) -> list[Result]:
    """The result of each call, from a fresh process, with a progress bar and its `status()`."""
    with tqdm(desc=title, total=done + len(calls), initial=done, smoothing=0) as bar, showing(bar, status):
        return in_fresh_processes(calls, jobs, bar.update)

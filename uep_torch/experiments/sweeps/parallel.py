"""Many runs in parallel processes, skipping those that have ended."""

from __future__ import annotations

import concurrent.futures
import multiprocessing
import os
import signal
import threading
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, TypeVar

from tqdm import tqdm

from .. import plugins
from ..errors import UserError
from ..settings import Settings
from ..training.inputs import Inputs
from ..training.loop import train
from ..training.run_folder import RunFolder
from .watching import Epochs, showing

Job = TypeVar("Job")
Result = TypeVar("Result")


def placed(settings: Settings, folder: Path) -> Settings:
    """The settings of a resumable run in `folder`. One thread, so that results do not depend on --jobs."""
    return settings.replace(run_dir=str(folder), resume=True, threads=settings.threads or 1)


def folder_of(settings: Settings) -> RunFolder:
    assert settings.run_dir
    return RunFolder(Path(settings.run_dir))


def run_one(settings: Settings) -> dict[str, Any]:
    return train(settings, folder_of(settings))


def run_all(
    runs: Sequence[Settings], jobs: int, title: str, run: Callable[[Settings], object] = run_one
) -> None:
    """Finish every placed run. Conflicts with existing folders are refused before any starts."""
    unique = list(dict.fromkeys(runs))
    for settings in unique:
        folder_of(settings).check_usable(settings)
    waiting = [settings for settings in unique if not Inputs.read(settings).summary_in(folder_of(settings))]
    each(run, waiting, jobs, title, done=len(unique) - len(waiting), status=Epochs(waiting))


def each(
    work: Callable[[Job], Result],
    items: Sequence[Job],
    jobs: int,
    title: str,
    *,
    done: int = 0,
    status: Callable[[], str] = str,
) -> list[Result]:
    """`work(item)` for every item, in order, with a progress bar and its `status()`. A failure stops all."""
    with tqdm(desc=title, total=done + len(items), initial=done, smoothing=0) as bar, showing(bar, status):
        if jobs == 1 or len(items) <= 1:
            results = []
            for item in items:
                results.append(work(item))
                bar.update()
            return results
        others = set(multiprocessing.active_children())
        context = multiprocessing.get_context("spawn")
        start: dict[str, Any] = {"initializer": _start_worker, "initargs": (plugins.loaded,)}
        with concurrent.futures.ProcessPoolExecutor(min(jobs, len(items)), context, **start) as pool:
            try:
                futures = [pool.submit(work, item) for item in items]
                for future in concurrent.futures.as_completed(futures):
                    future.result()
                    bar.update()
            except BaseException as error:
                for child in set(multiprocessing.active_children()) - others:
                    child.kill()  # safe, because a run can resume after a kill at any moment
                if isinstance(error, concurrent.futures.BrokenExecutor):
                    raise UserError(
                        "a run's process died; if memory ran out, run again with fewer --jobs"
                    ) from None
                raise
        return [future.result() for future in futures]


def _start_worker(parents_plugins: list[str]) -> None:
    """Load the parent's plugins, leave Ctrl-C to it, and exit when it does."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)

    def watch() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
            os._exit(1)

    threading.Thread(target=watch, daemon=True).start()
    plugins.load(parents_plugins)

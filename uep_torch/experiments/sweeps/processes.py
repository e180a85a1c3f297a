"""Running each job in a fresh process, so that nothing of a user's code carries over from the job before.

A launcher is a process that has done the slow imports, and has loaded nothing of the user's. It forks once
for each job. `multiprocessing` would run a script's `__main__` again, and cannot be used in Dask's workers.
"""

from __future__ import annotations

import atexit
import concurrent.futures
import contextlib
import os
import pickle
import queue
import subprocess
import sys
import warnings
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, Protocol, TypeVar

import cloudpickle

from ..._support.torch_internals import DYNAMO
from ...tasks import OWN_TASKS
from .. import plugins
from ..errors import UserError

Result = TypeVar("Result")
_START = """
import signal, sys
signal.signal(signal.SIGINT, signal.SIG_IGN)
sys.path.insert(0, sys.argv[1])
from uep_torch.experiments.sweeps.launcher import serve
serve()
"""
#: The launchers that are kept for the next sweep, by the id of the process that started them.
_kept: dict[int, list[Launcher]] = {}


class Launcher:
    """This process's end of a launcher, which runs one job at a time."""

    def __init__(self) -> None:
        self._is_stopped = False
        self._start()

    def _start(self) -> None:
        command = [sys.executable, "-P", "-c", _START, str(Path(__file__).parents[3])]
        self._process: Any = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE)

    def run(self, imports: list[str], job: bytes) -> bytes:
        """The pickled outcome of a job, or nothing if its process died. `imports` come before the fork."""
        if self._process.poll() is not None and not self._is_stopped:
            self._start()
        try:
            pickle.dump((imports, job), self._process.stdin)
            self._process.stdin.flush()
            outcome = pickle.load(self._process.stdout)
        except (OSError, EOFError, ValueError, pickle.UnpicklingError):
            return b""
        if not hasattr(os, "fork"):  # it has run the job itself, and ends
            self._process.wait()
        return outcome

    def stop(self) -> None:
        """End it, with any job. That is safe, because a run can resume after a kill at any moment."""
        self._is_stopped = True
        self._process.terminate()
        self._process.wait()
        for pipe in (self._process.stdin, self._process.stdout):
            with contextlib.suppress(OSError):
                pipe.close()


@atexit.register
def _stop_the_kept_ones() -> None:
    for launcher in _kept.pop(os.getpid(), []):
        launcher.stop()


class Elsewhere(Protocol):
    """Other machines, which have launchers of their own."""

    def outcomes(self, imports: list[str], jobs: Sequence[bytes]) -> Iterator[tuple[int, bytes]]: ...


#: The runs at once on this machine, or else where they go.
Jobs = int | Elsewhere


def in_fresh_processes(
    calls: Sequence[Callable[[], Result]], jobs: Jobs, after_each: Callable[[], object]
) -> list[Result]:
    """The result of each call. The first failure stops them all, and is raised here, as warnings are."""
    if not calls:
        return []
    own = (dict(os.environ), sys.path) if isinstance(jobs, int) else None  # other machines keep theirs
    surroundings = (str(Path.cwd()), own, list(plugins.loaded), _pickled(plugins.registered_elsewhere()))
    # torch's optimizers import Dynamo, which takes seconds. The paper's tasks need none.
    imports = ["uep_torch.experiments.training.loop", *[DYNAMO] * bool(plugins.loaded or OWN_TASKS)]

    def job(call: Callable[[], Result]) -> bytes:
        return pickle.dumps((*surroundings, _pickled(call)))

    ending: Any = (
        _here(imports, calls, job, jobs)
        if isinstance(jobs, int)
        else jobs.outcomes(imports, [*map(job, calls)])
    )
    results, said = {}, set[Any]()
    with contextlib.closing(ending):
        for at, outcome in ending:
            results[at] = _result(outcome, said)
            after_each()
    return [results[at] for at in range(len(calls))]


def _here(
    imports: list[str], calls: Sequence[Any], job: Callable[[Any], bytes], at_once: int
) -> Iterator[tuple[int, bytes]]:
    kept, idle = _kept.setdefault(os.getpid(), []), queue.SimpleQueue[Launcher]()
    launchers = [kept.pop() if kept else Launcher() for _ in range(min(at_once, len(calls)))]
    for launcher in launchers:
        idle.put(launcher)

    def run(call: Any) -> bytes:
        pickled, launcher = job(call), idle.get()  # only now, since a job may hold a data set
        try:
            return b"" if launcher not in launchers else launcher.run(imports, pickled)
        finally:
            idle.put(launcher)

    with concurrent.futures.ThreadPoolExecutor(len(launchers)) as pool:
        try:
            futures = {pool.submit(run, call): at for at, call in enumerate(calls)}
            for future in concurrent.futures.as_completed(futures):
                yield futures[future], future.result()
            kept += reversed(launchers)
            launchers.clear()
        finally:
            pool.shutdown(wait=False, cancel_futures=True)
            while launchers:
                launchers.pop().stop()


def _pickled(value: Any) -> bytes:
    try:
        return cloudpickle.dumps(value)
    except Exception as error:  # a class's own pickling may raise anything
        raise UserError(
            f"what this program has registered cannot be sent to a run's process ({error}); register it in "
            "a --plugin file"
        ) from None


def _result(outcome: bytes, said: set[Any]) -> Any:
    if not outcome:
        raise UserError("a run's process died; if memory ran out, run again with fewer --jobs")
    result, error, warned = pickle.loads(outcome)  # from a process of this very command
    for message in [each for each in warned if each not in said]:
        said.add(message)
        warnings.warn(message, stacklevel=1)
    if error:
        raise error
    return result

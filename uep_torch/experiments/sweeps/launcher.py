"""A launcher's own side: it reads jobs from its input, forks for each, and writes back their outcomes."""

from __future__ import annotations

import gc
import importlib
import os
import pickle
import select
import signal
import sys
import traceback
import warnings
from typing import BinaryIO

from .. import plugins, user_code


def serve() -> None:
    jobs, outcomes = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)  # what a user's code prints must not mix with the outcomes
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        while True:
            imports, job = pickle.load(jobs)
            for name in imports:
                importlib.import_module(name)
            gc.freeze()  # or each fork's collections would walk, and so copy, all that was imported
            pickle.dump(_in_a_fork(job, jobs, outcomes) if hasattr(os, "fork") else _outcome(job), outcomes)
            outcomes.flush()
            if not hasattr(os, "fork"):
                break
    except (EOFError, OSError, KeyboardInterrupt, pickle.UnpicklingError):  # the command has ended
        pass
    os._exit(0)


def _in_a_fork(job: bytes, jobs: BinaryIO, outcomes: BinaryIO) -> bytes:
    """The job's outcome, or nothing if its process died. It is killed if the command ends."""
    reading, writing = os.pipe()
    if not (child := os.fork()):
        try:
            signal.signal(signal.SIGTERM, signal.SIG_DFL)
            jobs.close()
            outcomes.close()
            with os.fdopen(writing, "wb") as pipe:
                pickle.dump(_outcome(job), pipe)
        finally:
            os._exit(0)
    os.close(writing)
    try:
        with os.fdopen(reading, "rb") as pipe:
            if jobs in select.select([jobs, pipe], [], [])[0]:  # no job is sent during one, so it was closed
                raise EOFError
            return pickle.load(pipe) if pipe.peek(1) else b""
    finally:
        os.kill(child, signal.SIGKILL)
        os.waitpid(child, 0)


def _outcome(job: bytes) -> bytes:
    """Run a job as the command's process would. Returns its pickled result, exception and warnings."""
    folder, own, names, registered, call = pickle.loads(job)
    result, error = None, None
    with warnings.catch_warnings(record=True) as warned:
        try:
            os.chdir(folder)
            if own:
                environment, sys.path[:] = own
                os.environ.clear()
                os.environ.update(environment)
            user_code.watch_imports()
            plugins.load(names)
            for (kind, name), each in pickle.loads(registered).items():
                plugins.TABLES[kind][name] = each
            result = pickle.loads(call)()
        except Exception as raised:
            error = _portable(raised)
    sys.stdout.flush()
    sys.stderr.flush()
    return pickle.dumps((result, error, list(dict.fromkeys(str(each.message) for each in warned))))


def _portable(error: Exception) -> Exception:
    """The exception with its traceback as a note, or a plain one if it does not survive pickling."""
    text = "".join(traceback.format_exception(error))
    try:
        error = pickle.loads(pickle.dumps(error))
    except Exception:
        error = RuntimeError(str(error))
    error.add_note(f"In the run's process:\n{text}")
    return error

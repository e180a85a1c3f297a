"""Spreading a sweep's runs over Dask's workers. Each of their threads drives a launcher, as one here does."""

from __future__ import annotations

import contextlib
import secrets
import sys
import threading
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from ...backends.dask.backend import import_distributed
from .. import plugins
from ..errors import UserError
from ..training.cluster import connect, distributed_or_refusal
from .processes import Launcher

#: On a worker: the launchers of each sweep that has not ended, and those of them that are idle.
_launchers: dict[str, tuple[list[Launcher], list[Launcher]] | None] = {}
_lock = threading.Lock()


class Cluster:
    """A Dask client, for one sweep. `paths` are what each worker must see."""

    def __init__(self, client: Any, sweep: str, paths: Sequence[str]) -> None:
        self._client, self._sweep, self._paths = client, sweep, paths

    def check(self) -> None:
        """Refuse the workers that are there now. One that joins later is checked at its first run."""
        for address, found in self._client.run(_problem, self._paths, _version(), on_error="return").items():
            if isinstance(found, Exception):
                found = f"cannot import uep-torch ({found}); install this version there"
            if found:
                raise UserError(f"the worker {address} {found}")
        if not self._client.nthreads():
            print("The cluster has no worker yet. The runs start when one joins.")

    def outcomes(self, imports: list[str], jobs: Sequence[bytes]) -> Iterator[tuple[int, bytes]]:
        """Each job's number and outcome, as it ends. If a worker dies, Dask gives its job to another."""
        distributed, shared = import_distributed(), (self._sweep, self._paths, _version(), imports)
        futures = {self._client.submit(_run, *shared, job, pure=False): at for at, job in enumerate(jobs)}
        try:
            for future in distributed.as_completed(futures, loop=self._client.loop):
                yield futures[future], future.result()
        except distributed.KilledWorker:
            raise UserError("several workers died on one run; if memory ran out, give them more") from None
        finally:
            self._client.cancel(list(futures))


@contextlib.contextmanager
def connected(cluster: Any, out: Path, inputs: Sequence[str]) -> Iterator[Cluster]:
    """A checked cluster, from an address or a client. When the block ends, so do all its runs."""
    distributed, sweep = distributed_or_refusal(), secrets.token_hex(8)
    if not isinstance(cluster, str | distributed.Client):
        raise UserError(f"cluster must be a scheduler's address or a Dask Client, not {cluster!r}")
    with contextlib.ExitStack() as stack:
        client: Any = stack.enter_context(connect(cluster)) if isinstance(cluster, str) else cluster
        out.mkdir(parents=True, exist_ok=True)
        (marker := out.absolute() / f".sweep-{sweep}").touch()  # a folder of the same name is not enough
        stack.callback(marker.unlink)
        files = [each for each in plugins.loaded if each.endswith(".py")]
        (found := Cluster(client, sweep, [str(marker), str(Path.cwd()), *files, *inputs])).check()
        stack.callback(client.run, _end, sweep, on_error="ignore")
        yield found


def _version() -> str:
    return sys.modules["uep_torch"].__version__


def _problem(paths: Sequence[str], version: str) -> str | None:
    if version != _version():
        return f"has uep-torch {_version()}, and this command {version}; install the same"
    for path in (Path(each) for each in paths if not Path(each).exists()):
        shown = path.parent if path.name.startswith(".sweep-") else path
        return f"cannot see {shown}; put the results, the data and the plugins on a shared file system"
    return None


def _run(sweep: str, paths: Sequence[str], version: str, imports: list[str], job: bytes) -> bytes:
    if problem := _problem(paths, version):
        raise UserError(f"the worker {import_distributed().get_worker().address} {problem}")
    with _lock:
        if (own := _launchers.setdefault(sweep, ([], []))) is None:
            return b""
        every, idle = own
        every += [] if idle else [Launcher()]
        launcher = idle.pop() if idle else every[-1]
    outcome = launcher.run(imports, job)
    idle.append(launcher)
    return outcome


def _end(sweep: str) -> None:
    with _lock:
        own, _launchers[sweep] = _launchers.get(sweep), None
    for launcher in own[0] if own else ():
        launcher.stop()

"""Starting, joining and stopping the cluster of a run."""

from __future__ import annotations

import contextlib
import dataclasses
import json
import logging
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from ...backends.dask.backend import DaskBackend, import_distributed
from ...config import UEPConfig
from ..errors import UserError
from ..settings import CLUSTER, Settings

CONNECT_SECONDS = 10
_STOP_SECONDS = 15


@contextlib.contextmanager
def local_cluster(workers: int) -> Iterator[dict[str, Any]]:
    """The `address` and `security` for a `Client` of a new cluster on 127.0.0.1, which admits no other.

    The cluster ends with the block, even if this process is killed.
    """
    import psutil  # Dask brings it

    command = [sys.executable, "-P", str(Path(__file__).with_name("cluster_main.py")), str(workers)]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with tempfile.TemporaryFile("w+") as log:
        # Detached from the terminal, so that Ctrl-C reaches only this process, which then stops it cleanly.
        process = psutil.Popen(command, stderr=log, start_new_session=True, **pipes)
        try:
            if not (line := process.stdout.readline().strip()):
                log.seek(0)
                reason = log.read().strip().rpartition("\n")[2]
                raise UserError(f"the local Dask cluster did not start ({reason}); try fewer --local-workers")
            address, credentials = json.loads(line)
            security = import_distributed().Security(require_encryption=True, **credentials)
            yield {"address": address, "security": security}
        finally:
            family = [process]
            with contextlib.suppress(psutil.NoSuchProcess):
                family += process.children(recursive=True)
            process.stdin.close()
            try:
                psutil.wait_procs([process], _STOP_SECONDS)
            finally:
                for member in family:
                    with contextlib.suppress(psutil.NoSuchProcess):
                        member.kill()
                process.stdout.close()
                psutil.wait_procs([process], _STOP_SECONDS)


def distributed_or_refusal() -> Any:
    try:
        return import_distributed()
    except ImportError as error:
        raise UserError(str(error)) from None


def connect(address: str, **options: Any) -> contextlib.closing[Any]:
    """A client of this scheduler, for a `with` block."""
    distributed = distributed_or_refusal()
    try:
        if (
            address.startswith("tls:")
            and not (options.get("security") or distributed.Security()).tls_client_cert
        ):
            raise UserError(
                f"{address} needs TLS credentials; set distributed.comm.tls in Dask's configuration"
            )
        client = distributed.Client(address, timeout=CONNECT_SECONDS, set_as_default=False, **options)
    except (OSError, ValueError, TypeError, RuntimeError) as error:
        raise UserError(
            f"cannot reach a Dask scheduler at {address} ({error}); give the address that it printed, such "
            "as tcp://HOST:8786"
        ) from None
    # If a message is in flight as the client closes, Dask logs a harmless traceback at the level INFO.
    logging.getLogger("distributed.batched").setLevel(logging.WARNING)
    return contextlib.closing(client)


@contextlib.contextmanager
def backend_for(settings: Settings, config: UEPConfig) -> Iterator[UEPConfig]:
    """The config with the run's backend in it, connected for as long as the block lasts."""
    if settings.backend != CLUSTER or not settings.waits:
        yield config
        return
    distributed_or_refusal()
    with contextlib.ExitStack() as stack:
        workers = settings.local_workers or config.server.scheme.workers or UEPConfig().server.scheme.workers
        where = (
            {"address": settings.scheduler}
            if settings.scheduler
            else stack.enter_context(local_cluster(workers))
        )
        client = stack.enter_context(connect(**where, direct_to_workers=not settings.scheduler))
        yield dataclasses.replace(config, backend=DaskBackend(client, inject_delays=settings.inject_delays))

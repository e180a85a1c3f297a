"""Dask keeps a trace of every task for its diagnostics. A training run sends millions, so we drop them.

None of it has a public switch on a running cluster, and none of it is read to schedule work. Should a release
of Dask move one of these records, memory grows again, and nothing else changes.
"""

from __future__ import annotations

import contextlib
from typing import Any

#: Tasks between two sweeps of the scheduler.
SWEEP_EVERY = 64


def sweep_client(client: Any) -> None:
    """The client keeps its last thousand messages, operands and all."""
    with contextlib.suppress(AttributeError):
        client.scheduler_comm.recent_message_log.clear()


async def sweep_scheduler(client: Any, group: str) -> None:
    """Drop what the scheduler has kept of finished tasks. `group` is the first half of their keys."""

    def sweep(dask_scheduler: Any) -> None:
        from dask.utils import key_split

        for stream in dask_scheduler.stream_comms.values():  # a thousand messages to each worker
            stream.recent_message_log.clear()
        key_split.cache_clear()  # a hundred thousand keys
        span = dask_scheduler.extensions["spans"].spans[dask_scheduler.task_groups[group].span_id]
        kinds = span.metadata["collections"]  # one entry for every submit, without end
        kinds[:] = [kind for kind in kinds if kind != {"type": "Future"}]

    sweep.__module__ = "__main__"  # or the scheduler would import this package to look for it
    with contextlib.suppress(Exception):
        await client.run_on_scheduler(sweep)

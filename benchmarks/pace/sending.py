"""The size of micro-batch at which handing over stops paying: `python -m benchmarks.pace.sending`.

Two ranks on 127.0.0.1 sleep in place of computing, as a host does while its GPU works.
"""

from __future__ import annotations

import contextlib
import itertools
import os
import socket
import statistics
import time
from collections.abc import Iterable, Iterator
from typing import Any
from unittest import mock

import torch
from torch import distributed

import uep_torch as uep
from uep_torch._support.store import Store
from uep_torch._support.tables import table
from uep_torch.stepping.sending import Courier

from .serving import serve_store

SECONDS, ACCUMULATE, STEPS = 0.05, 8, 5
MEGABYTES, SLOWDOWNS = (0.01, 1, 5, 10, 20, 40, 80), (2, 3)


@contextlib.contextmanager
def counting_bytes() -> Iterator[list[int]]:
    """Yields a list, which gets the size of each micro-batch that this rank posts."""
    sizes, send = [], Courier.send

    def counted(courier: Courier, store: Store, key: str, packed: bytes) -> None:
        sizes.append(len(packed))
        send(courier, store, key, packed)

    with mock.patch.object(Courier, "send", counted):
        yield sizes


def step_times(epoch: Iterable[Iterable[Any]], slowdown: float) -> list[float]:
    """The seconds of each step but the first, in which rank 1 is this much slower."""
    ends = []
    for step in itertools.islice(epoch, STEPS + 1):
        for _ in step:
            time.sleep(SECONDS * (slowdown if distributed.get_rank() else 1))
        distributed.barrier()
        ends.append(time.perf_counter())
    return [after - before for before, after in itertools.pairwise(ends)]


def run(rank: int, port: int) -> None:
    os.environ["GLOO_SOCKET_IFNAME"] = socket.if_indextoname(1)
    torch.set_num_threads(1)
    store = distributed.TCPStore("127.0.0.1", port)
    distributed.init_process_group("gloo", store=store, rank=rank, world_size=2)
    plain = {
        each: statistics.fmean(step_times(itertools.repeat(range(ACCUMULATE)), each)) for each in SLOWDOWNS
    }
    records = []
    for megabytes in MEGABYTES:
        batches, record = itertools.repeat(torch.rand(int(megabytes * 250_000))), {"MB": str(megabytes)}
        for slowdown in SLOWDOWNS:
            epoch = uep.steps(None, batches, accumulate=ACCUMULATE, hand_over=True)
            ratios = [each / plain[slowdown] for each in step_times(epoch, slowdown)]
            error = statistics.stdev(ratios) / STEPS**0.5
            record[f"{slowdown} times as slow"] = f"{statistics.fmean(ratios):.2f} ± {error:.2f}"
        records.append(record)
    if rank == 0:
        print(
            f"A step of {ACCUMULATE} micro-batches of {SECONDS} s, over plain DDP's with the same straggler"
        )
        print(table(records))
    distributed.destroy_process_group()


if __name__ == "__main__":
    host = serve_store()
    torch.multiprocessing.spawn(run, (host.port,), 2)

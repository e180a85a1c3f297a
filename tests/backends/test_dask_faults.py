"""Clusters in this process, on 127.0.0.1, that misbehave or belong to someone else."""

import concurrent.futures
import contextlib
import logging
import math

import pytest
import torch
from distributed import Client, LocalCluster
from distributed.core import Status
from torch.utils._python_dispatch import TorchDispatchMode

import uep_torch as uep
from uep_torch.backends.dask import tasks

pytestmark = pytest.mark.xdist_group("dask faults")
A = torch.randn(9, 9, dtype=torch.float64, generator=torch.Generator().manual_seed(0))


@contextlib.contextmanager
def cluster_of(workers, direct=False):
    local = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": None, "processes": False}
    small = {"threads_per_worker": 1, "memory_limit": None, "silence_logs": logging.CRITICAL}
    with (
        LocalCluster(n_workers=workers, **local, **small) as cluster,
        Client(cluster, set_as_default=False, direct_to_workers=direct) as client,
    ):
        yield cluster, client


def square(backend, a=A, **fields):
    return uep.matmul(
        a, a.T, uep.UEPConfig(**{"scheme": "uncoded", "tmax": math.inf, **fields}, backend=backend)
    )


@pytest.mark.parametrize("direct", [False, True])
def test_replies_that_cannot_be_fetched_are_an_error(direct):
    async def reset(comm, **_):
        comm.abort()
        return Status.dont_reply

    with cluster_of(2, direct) as (cluster, client):
        for worker in cluster.workers.values():
            worker.handlers["get_data"] = reset
        with pytest.raises(RuntimeError, match=r"every task failed.*could not be fetched.*firewall"):
            square(uep.DaskBackend(client))


def test_a_busy_answer_is_retried():
    with cluster_of(1, direct=True) as (cluster, client):
        (worker,), answers = cluster.workers.values(), [{"status": "busy"}] * 2

        async def get_data(comm, **request):
            return answers.pop() if answers else await worker.get_data(comm, **request)

        worker.handlers["get_data"] = get_data
        torch.testing.assert_close(square(uep.DaskBackend(client)), A @ A.T)
        assert not answers


def test_a_paused_workers_tasks_go_to_the_others():
    def pause(dask_worker):
        dask_worker.status = Status.paused

    with cluster_of(2) as (_, client):
        square(backend := uep.DaskBackend(client, timeout=2))
        client.run(pause, workers=list(client.nthreads())[:1])
        torch.testing.assert_close(square(backend, tmax=120), A @ A.T)
        client.run(pause)
        with pytest.raises(RuntimeError, match="all 2 Dask workers have been paused"):
            square(backend, tmax=120)


def test_a_products_deadline_starts_when_another_threads_has_ended():
    # Each waits out its deadline for the slow worker, so the second starts a whole deadline late.
    fields = {"tmax": 2, "latency": uep.Empirical([0.01]), "slowdowns": (1e6,)}
    with cluster_of(2) as (_, client), concurrent.futures.ThreadPoolExecutor(2) as pool:
        backend = uep.DaskBackend(client, inject_delays=True)
        with uep.observe() as products:
            list(pool.map(lambda _: square(backend, **fields), range(2)))
    assert [each.replies for each in products] == [8, 8]


def test_an_adaptive_cluster_scales_up_from_zero():
    with cluster_of(0) as (cluster, client):
        cluster.adapt(minimum=0, maximum=1, interval="100ms", wait_count=100)
        torch.testing.assert_close(square(uep.DaskBackend(client, timeout=60)), A @ A.T)


@pytest.mark.filterwarnings("error:Sending large graph")
def test_a_large_task_brings_no_warning():
    a = torch.ones(1, 1_500_000)
    with cluster_of(1) as (_, client):
        assert square(uep.DaskBackend(client), a, grid=(1, 1)) == 1_500_000


def test_someone_elses_scheduler_is_sent_no_code_and_keeps_its_records():
    with cluster_of(1) as (cluster, client):
        calls, (stream,) = [], cluster.scheduler.stream_comms.values()
        cluster.scheduler.handlers["run_function"] = lambda *_, **__: calls.append(1)
        stream.recent_message_log.append(mark := "another client's message")
        backend = uep.DaskBackend(client)
        for _ in range(12):
            square(backend)
        assert not calls and mark in list(stream.recent_message_log)


def test_a_device_task_and_the_decoder_run_at_full_precision():
    seen = set()

    class Watch(TorchDispatchMode):
        def __torch_dispatch__(self, function, kinds, args=(), kwargs=None):
            if function is torch.ops.aten.mm.default:
                seen.add(torch.get_float32_matmul_precision())
            return function(*args, **(kwargs or {}))

    torch.set_float32_matmul_precision("high")
    try:
        with cluster_of(1) as (_, client), Watch():
            found = square(uep.DaskBackend(client), device="cpu:0")
            function, *arguments = tasks.call_for(A.numpy(), A.numpy(), "cpu:0")
            function(*arguments)
    finally:
        torch.set_float32_matmul_precision("highest")
    assert seen == {"highest"}
    torch.testing.assert_close(found, A @ A.T)


def test_an_error_in_a_schemes_enough_reaches_the_caller(halves):
    uep.register_scheme("broken", type("Broken", (halves,), {"enough": lambda *_: 1 / 0}))
    with cluster_of(1) as (_, client), pytest.raises(ZeroDivisionError):
        square(uep.DaskBackend(client), scheme="broken")

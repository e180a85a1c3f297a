import gc
import socket
import threading
import types
import weakref

import pytest
import torch
from torch import distributed as dist

import uep_torch as uep
from uep_torch.pacing.timing.peers import Peers, Post
from uep_torch.pacing.timing.timeline import Arrival

EARLY, LATE = Post([], "7.0", [Arrival(1, 1)]), Post([], "7.0", [Arrival(2, 2)])


def pair(store, name):
    groups = [
        types.SimpleNamespace(rank=lambda r=r: r, size=lambda: 2, get_group_store=lambda: store)
        for r in (0, 1)
    ]
    return [Peers(group, "model", (name, group.rank())) for group in groups]


def test_a_rank_compares_with_the_same_step_and_is_on_time_if_it_is_first():
    first, second = pair(dist.HashStore(), "same step")
    assert first.exchange(EARLY, 60) and second.exchange(LATE, 60)
    assert second.compare_now(LATE, "6.0").others == EARLY.arrivals
    assert (
        second.compare_now(LATE._replace(calls=2), "6.0").others == LATE.arrivals
    )  # it has counted only one
    assert second.compare_now(LATE._replace(current="8.0"), "7.0").others == LATE.arrivals
    assert second.compare_now(LATE._replace(current="9.0"), "8.0") is None


@pytest.mark.parametrize("fault", ["lost", "frozen"])
def test_a_store_that_fails_never_blocks_a_step(fault):
    (own, _), thaw = pair(dist.HashStore(), fault), threading.Event()

    def fail(*_):
        thaw.wait(None if fault == "frozen" else 0)
        raise RuntimeError("connection reset")

    own._store._client = types.SimpleNamespace(multi_set=fail)
    assert not any(own.exchange(LATE, 0.01) for _ in range(3))
    thaw.set()
    own.close()
    assert own.error and not own._threads[0].is_alive()


def test_ranks_exchange_through_a_tcp_store_and_do_not_keep_its_host_alive():
    listener = socket.create_server(("127.0.0.1", 0))
    host = dist.TCPStore(*listener.getsockname(), is_master=True, master_listen_fd=listener.detach())
    first, second = pair(dist.PrefixStore("group", host), "tcp")
    assert first.exchange(EARLY, 60) and second.exchange(LATE, 60) and second.heard == {0: EARLY}
    del host
    gc.collect()
    assert not second.exchange(LATE, 60) and second.error


def test_a_pace_does_not_hold_the_wrapper_or_its_group(monkeypatch):
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", socket.if_indextoname(1))
    dist.init_process_group("gloo", store=dist.HashStore(), rank=0, world_size=1)
    model = torch.nn.parallel.DistributedDataParallel(torch.nn.Linear(2, 2))
    pace, alive = uep.keep_pace(model, least_share=1 / 3), [weakref.ref(model), weakref.ref(dist.group.WORLD)]
    for _ in range(3):
        model(torch.ones(2, 2)).sum().backward()
    dist.destroy_process_group()
    del model
    gc.collect()
    assert pace.report().rows and [each() for each in alive] == [None, None]

"""Real gloo processes on 127.0.0.1. A deadlock would show as a timeout of the fixture."""

import socket
import threading
import types
from pathlib import Path

import pytest
import torch

from uep_torch.pacing import peers

pytestmark = pytest.mark.xdist_group("ranks")
SCRIPT = Path(__file__).with_name("ranks.py")


@pytest.fixture(scope="module")
def two(run_ranks):
    return run_ranks(SCRIPT, 2)


@pytest.fixture(scope="module", params=[2, 4])
def ranks(request, run_ranks):
    return request.getfixturevalue("two") if request.param == 2 else run_ranks(SCRIPT, 4)


def test_only_the_slow_rank_samples_and_only_while_it_is_slow(ranks):
    assert {share for found in ranks[:-1] for share, _, _ in found["steps"]} == {1}
    shares = [share for share, _, _ in ranks[-1]["steps"]]
    assert [share < 1 for share in shares] == [False, True, False] + [True] * 12 + [False] * 2
    assert 1.4 * (1 + 2 * (0.2 + 0.8 * shares[-3])) == pytest.approx(3, rel=0.01)


def test_replicas_agree_and_equal_plain_ddp_unless_a_rank_is_late(ranks):
    for step, (share, paced, plain) in enumerate(ranks[-1]["steps"]):
        assert all(torch.equal(found["steps"][step][1], paced) for found in ranks)
        # Beyond two ranks, the order of the all-reduce's sums depends on how DDP lays out its buckets.
        rounding = 0 if len(ranks) == 2 else 1e-14
        assert ((paced - plain).abs().max() <= rounding) == (share == 1)


@pytest.mark.parametrize("case", ["accumulated", "after evaluation"])
def test_accumulating_and_evaluating_on_one_rank(ranks, case):
    assert all(torch.equal(found[case][0], ranks[0][case][0]) for found in ranks)
    assert [found[case][1] < 1 for found in ranks] == [False] * (len(ranks) - 1) + [True]


@pytest.mark.parametrize("case", ["joined", "alone"])
def test_with_no_news_from_the_others_a_rank_turns_exact(ranks, case):
    shares = ranks[-1][case]
    assert shares[0] < 1 and set(shares[peers.STALE + 4 :]) == {1}


def test_no_thread_is_left_and_fsdp_is_refused(ranks):
    assert all(found["threads left"] == 0 and "sharded by FSDP" in found["fsdp"] for found in ranks)


def test_a_step_whose_forward_pass_holds_a_collective_is_exact_and_warned_of(ranks):
    during, warning, after = ranks[-1]["collective"]
    assert after < during == 1 and "waits for other ranks" in warning


@pytest.mark.parametrize("framework", ["Trainer", "Lightning", "compiled"])
def test_inside_a_framework_or_compiled(two, framework):
    (first, on_time), (second, late) = (found[framework] for found in two)
    assert torch.equal(first, second) and late < on_time == 1


@pytest.mark.parametrize("fault", ["lost", "frozen"])
def test_a_store_that_fails_never_blocks_a_step(monkeypatch, fault):
    monkeypatch.setattr(peers, "INTERVAL", 0)
    store, thaw = torch.distributed.HashStore(), threading.Event()
    group = types.SimpleNamespace(rank=lambda: 1, size=lambda: 2, get_group_store=lambda: store)
    mine = peers.Peers(group)
    store.set(mine._keys[0], "1.5 1")
    mine.post(2.0)
    mine._thread[0].join()
    assert mine.deadline(2.0) == 1.5

    def fail(*_):
        thaw.wait(None if fault == "frozen" else 0)
        raise RuntimeError("connection reset")

    mine._store = types.SimpleNamespace(set=fail)
    for _ in range(peers.STALE + 1):
        mine.post(2.0)
    assert mine.deadline(2.0) is None
    thaw.set()
    mine.close()
    assert not mine._thread[0].is_alive()


def test_ranks_exchange_through_a_tcp_store_until_its_host_exits(monkeypatch):
    monkeypatch.setattr(peers, "INTERVAL", 0)
    listener = socket.create_server(("127.0.0.1", 0))
    address = listener.getsockname()
    host = torch.distributed.TCPStore(*address, is_master=True, master_listen_fd=listener.detach())
    store = torch.distributed.PrefixStore("group", torch.distributed.TCPStore(*address))
    mine = peers.Peers(types.SimpleNamespace(rank=lambda: 1, size=lambda: 2, get_group_store=lambda: store))
    store.set(mine._keys[0], "1.5 1")
    mine.post(2.0)
    mine._thread[0].join()
    assert mine.deadline(2.0) == 1.5
    del host
    mine.post(2.0)
    mine._thread[0].join()
    assert mine.error and mine.deadline(2.0) is None

"""What `steps` says through the store, with threads as the ranks."""

import concurrent.futures
import itertools
import time
import types

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch import distributed as dist
from torch.utils.data import DataLoader, DistributedSampler
from torchvision import tv_tensors

from uep_torch._support.store import Store
from uep_torch.stepping import claiming, sending
from uep_torch.stepping.handing_over import HandOverStep
from uep_torch.stepping.meeting import Meeting, until_all_run_out
from uep_torch.stepping.sending import Courier

CPU = torch.device("cpu")
SECRET = bytes(range(32))


@pytest.fixture(autouse=True, scope="module")
def short_waits():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("uep_torch._support.store.group_timeout", lambda group: 60)
        patch.setattr("uep_torch._support.store._SHORTEST_SLEEP", 1e-6)
        patch.setattr("uep_torch._support.store._LONGEST_SLEEP", 1e-3)
        yield


def keys_of(store, rank=0, ranks=2, prefix="job"):
    group = types.SimpleNamespace(rank=lambda: rank, size=lambda: ranks, get_group_store=lambda: store)
    return Store(group, "uep.steps", prefix)


def handing_over(keys, items, accumulate):
    stream, courier = itertools.chain(items), Courier(SECRET, CPU)
    return until_all_run_out(lambda own: HandOverStep(own, stream, accumulate, courier, int), keys)


def source(kind, keys, count):
    if kind == "loader":
        data = range(2 * count)
        loader = DataLoader(data, sampler=DistributedSampler(data, 2, keys.rank), collate_fn=sum)
        return claiming.from_plain_loader(loader, keys, 4, 0, int)
    own = range(keys.rank, 2 * count, 2)
    return claiming.from_stream(own, keys, 4, int) if kind == "stream" else handing_over(keys, own, 4)


@pytest.mark.parametrize("kind", ["loader", "stream", "hand-over"])
def test_the_store_has_the_same_size_after_2000_steps_and_a_dead_jobs_keys_do_no_harm(kind):
    store = dist.HashStore()
    dead = source(kind, keys_of(store, prefix="dead"), 8000)
    next(iter(next(dead))), store.add("uep_torch/dead/0/claimed", 99)
    left_behind, taken, sizes, moved = store.num_keys(), [], [], 0
    ranks = [source(kind, keys_of(store, rank), 8000) for rank in (0, 1)]
    with concurrent.futures.ThreadPoolExecutor(2) as pool:
        while any(step := list(pool.map(lambda steps: list(next(steps, ())), ranks))):
            taken.append(step[0] + step[1]), sizes.append(store.num_keys())
            moved += len(step[0]) != 4
    assert [*map(len, taken)] == [8] * 2000 and sorted(itertools.chain(*taken)) == list(range(16_000))
    assert moved and max(sizes) <= left_behind + 5 and store.num_keys() == left_behind


def test_each_epoch_has_a_prefix_and_a_secret_of_its_own():
    first, second = (Meeting(None, CPU, {}) for _ in "ab")
    assert first.store.full_key("") != second.store.full_key("") and first.secret != second.secret


def test_an_epoch_that_is_left_at_the_start_of_a_step_leaves_no_key():
    store = dist.HashStore()
    for steps in [source("hand-over", keys_of(store, rank), 8) for rank in (0, 1)]:
        next(steps), steps.close()
    assert store.num_keys() == 0


@settings(max_examples=60, deadline=None, derandomize=True, database=None)
@given(
    ranks=st.lists(st.tuples(st.integers(0, 20), st.sampled_from([0, 1, 5, 15])), min_size=2, max_size=5),
    accumulate=st.integers(1, 8),
    unsendable=st.sets(st.integers(0, 20), max_size=1),
)
@pytest.mark.filterwarnings("ignore:uep.steps cannot hand over")
def test_at_any_speeds_and_lengths_each_micro_batch_runs_once_and_in_its_own_step(
    ranks, accumulate, unsendable
):
    store = dist.HashStore()

    def run(rank):
        length, slowness = ranks[rank]
        own = [(rank, at, (lambda: None) if at in unsendable else None) for at in range(length)]
        return [
            [time.sleep(slowness * 1e-4) or batch[:2] for batch in step]
            for step in handing_over(keys_of(store, rank, len(ranks)), own, accumulate)
        ]

    with concurrent.futures.ThreadPoolExecutor(len(ranks)) as pool:
        found = [
            sorted(itertools.chain(*step)) for step in zip(*pool.map(run, range(len(ranks))), strict=True)
        ]
    assert found == [
        [(rank, at) for rank, (length, _) in enumerate(ranks) for at in range(length)[first:][:accumulate]]
        for first in range(0, max(ranks)[0], accumulate)
    ]
    assert store.num_keys() == 0


def test_ranks_that_keep_level_hand_nothing_over(monkeypatch):
    store = dist.HashStore()
    monkeypatch.setattr(Courier, "pack", lambda *_: pytest.fail("it posted"))
    steps = [handing_over(keys_of(store, rank), range(8), 8) for rank in (0, 1)]
    first, second = (iter(next(each)) for each in steps)
    assert list(zip(first, second, strict=True)) == [(at, at) for at in range(8)]


def test_nothing_of_a_micro_batch_can_be_read_in_the_store(monkeypatch):
    monkeypatch.setattr(sending, "PIECE", 1000)
    keys, courier, batch = keys_of(dist.HashStore()), Courier(SECRET, CPU), ["a private text " * 100]
    for key in ("a", "b"):
        courier.send(keys, key, courier.pack(batch))
    stored = [keys.get(key) for key in ("a", "a/1", "b", "b/1")]
    assert not any(b"private" in each for each in stored) and stored[1][12:] != stored[3][12:]
    assert courier.unpack(courier.receive(keys, "a")) == batch


class Trap:
    def __reduce__(self):
        return pytest.fail, ("it was unpickled",)


@pytest.mark.parametrize("forgery", ["another secret", "another key", "a changed piece", "a few bytes"])
def test_a_value_that_fails_authentication_is_never_unpickled(monkeypatch, forgery):
    monkeypatch.setattr(sending, "PIECE", 1000)
    keys = keys_of(store := dist.HashStore())
    own = keys.under("0")
    courier = Courier(bytes(32) if forgery == "another secret" else SECRET, CPU)
    courier.send(own, "slot 2" if forgery == "another key" else "slot 1", courier.pack([Trap(), bytes(3000)]))
    if forgery == "another key":
        own.set({f"slot 1{piece}": own.get(f"slot 2{piece}") for piece in ("", "/1", "/2", "/3")})
    elif forgery != "another secret":
        own.set({"slot 1/2": own.get("slot 1/2")[:-1] + b"x"} if "piece" in forgery else {"slot 1": b"x"})
    store.add(own.full_key("read"), 1)
    steps = handing_over(keys, [], 4)
    with pytest.raises(RuntimeError, match="fails authentication"):
        list(next(steps))


@pytest.mark.parametrize(
    "batch",
    [
        torch.arange(100_000).view(-1, 10)[7:9, 2:5],
        torch.ones(100_000)[5:6].expand(3, 2),
        torch.arange(100_000).to(torch.uint16)[:3],
        torch.ones(100_000, dtype=torch.float8_e4m3fn)[:3],
        torch.ones(100_000, dtype=torch.bfloat16)[:3],
        torch.eye(3).to_sparse(),
        np.arange(100_000)[:3],
    ],
    ids=["slice", "expanded", "uint16", "float8", "bfloat16", "sparse", "array"],
)
def test_a_view_is_sent_without_the_rest_of_its_storage(batch):
    courier = Courier(SECRET, CPU)
    first, second = courier.unpack(packed := courier.pack([batch, batch]))
    assert len(packed) < 4000 and first is second and repr(first) == repr(batch)


@pytest.mark.parametrize("trained", [torch.nn.Parameter(torch.ones(1)), torch.ones(1, requires_grad=True)])
def test_a_tensor_that_may_be_trained_is_not_sent(trained):
    with pytest.warns(UserWarning, match="gradient would be lost"):
        assert (courier := Courier(SECRET, CPU)).pack({"prompt": trained}) is None
    assert courier.has_failed


def test_a_view_of_a_subclass_keeps_its_class():
    view = tv_tensors.wrap(torch.ones(1000, 4, 4)[:3], like=tv_tensors.Image(torch.ones(3, 4, 4)))
    assert type(Courier(SECRET, CPU).copy(view)) is tv_tensors.Image

"""`steps` with no process group, and its counters with threads as the ranks."""

import concurrent.futures
import itertools
import types

import pytest
import torch
from torch import distributed as dist
from torch.utils.data import DataLoader, DistributedSampler

import uep_torch as uep
from uep_torch.stepping import counters, sources

DATA = range(10)


def loader(size=2, data=DATA, ranks=1, rank=0):
    return DataLoader(
        data, size, sampler=DistributedSampler(data, ranks, rank, shuffle=False), collate_fn=lambda x: x
    )


@pytest.mark.parametrize("batches", [loader(), list(loader())], ids=["loader", "list"])
def test_with_no_process_group_it_is_plain_accumulation(batches):
    steps = [list(step) for step in uep.steps(None, batches, accumulate=2)]
    assert steps == [[[0, 1], [2, 3]], [[4, 5], [6, 7]], [[8, 9]]]


def test_start_skips_steps_and_a_loader_need_not_batch():
    steps = uep.steps(None, loader(None), accumulate=4, start=1)
    assert [list(step) for step in steps] == [[4, 5, 6, 7], [8, 9]] and len(steps) == 2


def test_a_later_step_that_changes_no_gradient_is_warned_of():
    model = torch.nn.Linear(1, 1)
    first, second = (steps := iter(uep.steps(model, torch.ones(4, 1), accumulate=2))).__next__(), None
    for x in first:
        model(x).backward()
    second = next(steps)
    with pytest.warns(UserWarning, match="no micro-batch of this step changed a gradient"):
        list(second)
    with pytest.raises(RuntimeError, match="only once"):
        list(second)


@pytest.mark.parametrize(
    ("batches", "options", "message"),
    [
        ([], {"accumulate": 0}, "accumulate must be"),
        ([], {"accumulate": 1, "start": 1}, "has to resume itself"),
        (loader(), {"accumulate": 2, "start": 4}, "an epoch has 3 steps"),
        (loader(), {"accumulate": 2, "start": -1}, "start must be"),
    ],
)
def test_bad_arguments_are_refused(batches, options, message):
    with pytest.raises(ValueError, match=message):
        uep.steps(None, batches, **options)


@pytest.mark.parametrize("shared", [True, False], ids=["loader", "stream"])
def test_the_store_stays_the_same_size_and_keys_from_before_a_restart_do_no_harm(monkeypatch, shared):
    store, tickets, count = dist.HashStore(), itertools.count(), 10_000
    group = types.SimpleNamespace(size=lambda: 2, get_group_store=lambda: store)
    monkeypatch.setattr(counters, "group_timeout", lambda group: 60)
    monkeypatch.setattr(counters, "_SHORTEST_SLEEP", 1e-6)
    monkeypatch.setattr(
        dist, "all_gather", lambda gathered, own, group: gathered[0].fill_(next(tickets) // 2)
    )

    def job():
        both = [counters.Counters(group, torch.device("cpu"), {}) for _ in range(2)]
        if shared:
            return [
                sources.from_shared_loader(loader(1, range(4 * count), 2, r), both[r], r, 2, 0)
                for r in (0, 1)
            ]
        return [sources.from_stream(range(r, 4 * count, 2), both[r], 2) for r in (0, 1)]

    next(next(job()[0])), store.add("uep_torch/steps/0/0/claimed", 99)  # it dies in its first step
    left_behind, taken, sizes = store.num_keys(), [], set()
    with concurrent.futures.ThreadPoolExecutor(2) as pool:
        ranks = job()
        while any(step := list(pool.map(lambda source: list(next(source, ())), ranks))):
            taken += [len(step[0]) + len(step[1])]
            sizes.add(store.num_keys())
    assert taken == [4] * count and sizes == {left_behind}

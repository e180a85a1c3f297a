"""Loops that `steps` must refuse or warn of, and ranks that fail."""

import datetime
import importlib
import warnings

import torch
from job import (
    ACCUMULATE,
    COUNT,
    DATA,
    RANK,
    SIZE,
    SLOW,
    STORE,
    loss_of,
    model_for,
    used,
)
from torch import distributed as dist
from torch import nn
from torch.distributed.fsdp import fully_shard
from torch.nn.parallel import DistributedDataParallel
from torch.utils.data import DataLoader, DistributedSampler

import uep_torch as uep
from tests.forking import die, over_tcp
from uep_torch._support import torch_internals


def error_of(call):
    try:
        call()
    except (ValueError, RuntimeError) as error:
        return str(error)
    finally:
        dist.barrier()


def mistakes():
    def with_first_step(use, **options):
        model = model_for("tokens")
        loader = DataLoader(DATA, 4, sampler=DistributedSampler(DATA, **options))

        def run():
            for step in uep.steps(model, loader, accumulate=ACCUMULATE):
                use(model, step)

        return error_of(run), model.require_backward_grad_sync

    other_group = dist.new_group()

    def updates_early(model, step):
        for batch in step:
            loss_of(model, *batch).backward(), torch.optim.SGD(model.parameters()).step()

    def collective(model, step):
        for batch in step:
            loss_of(model, *batch).backward(), dist.all_reduce(torch.ones(1), group=other_group)

    def leaves(model, step):
        for batch in step:
            loss_of(model, *batch).backward()
            break
        assert model.require_backward_grad_sync

    def skips(model, step):
        for batch in step:
            if model.module.first.weight.grad is None or batch[1][0] % 2:
                loss_of(model, *batch).backward()

    def shuffled_apart():
        loader = DataLoader(DATA, 4, sampler=DistributedSampler(DATA))
        loader.sampler.set_epoch(RANK)
        next(iter(uep.steps(None, loader, accumulate=1)))

    def given(model):
        return error_of(lambda: uep.steps(model, [], accumulate=1)), True

    shorter = range(COUNT - RANK)
    return {
        "list": with_first_step(lambda model, step: list(step)),
        "sum": with_first_step(lambda model, step: sum(loss_of(model, *each) for each in step).backward()),
        "collective": with_first_step(collective),
        "break": with_first_step(leaves),
        "early update": with_first_step(updates_early),
        "never iterated": with_first_step(lambda model, step: None),
        "skip": with_first_step(skips),
        "seed": with_first_step(skips, seed=RANK),
        "epoch": (error_of(shuffled_apart), True),
        "hand-over": (error_of(lambda: used([], hand_over=SLOW)), True),
        "length": (error_of(lambda: used(DataLoader(shorter, 4, sampler=DistributedSampler(shorter)))), True),
        "static graph": given(DistributedDataParallel(nn.Linear(2, 2), static_graph=True)),
        "no wrapper": given(nn.Linear(2, 2)),
        "SyncBatchNorm": given(nn.SyncBatchNorm(2)),
        "FSDP": given(fully_shard(nn.Linear(2, 2), mesh=dist.init_device_mesh("cpu", (SIZE,)))),
    }


def on_a_second_backend():
    """As with "cpu:gloo,cuda:nccl", the group's own count is that of its other backend."""
    importlib.import_module("torch.testing._internal.distributed.fake_pg")
    group = dist.new_group(backend="cpu:gloo,cuda:fake")
    group._set_default_backend(dist.ProcessGroup.BackendType.CUSTOM)

    def run():
        for step in uep.steps(None, range(6), accumulate=3, hand_over=True):
            for _ in step:
                dist.all_reduce(torch.ones(1), group=group)

    return error_of(run), torch_internals.collectives_started(group)


def warned(call):
    with warnings.catch_warnings(record=True, action="always") as caught:
        call()
    return [str(each.message) for each in caught]


def refusals():
    def refusal(batches, **options):
        return error_of(lambda: uep.steps(None, batches, accumulate=3, **options))

    loaders = [DataLoader(DATA, 4, sampler=DistributedSampler(DATA), num_workers=n) for n in (0, 2)]
    return {
        "plain, resumed": refusal(loaders[0], start=1),
        "workers": refusal(loaders[1]),
        "a shard": refusal([1]),
        "workers, resumed": refusal(loaders[1], start=1, hand_over=False),
        "workers, resumed with hand-over": refusal(loaders[1], start=1, hand_over=True),
    }


def warnings_by_case():
    def plain(**options):
        return DataLoader(DATA, 4, sampler=DistributedSampler(DATA), **options)

    def run(batches, count=False, **options):
        epoch = uep.steps(None, batches, **{"accumulate": 3, **options})
        count and len(epoch)
        [list(step) for step in epoch]

    uneven = DataLoader(range(4 + 3 * RANK))
    cases = {
        "plain": lambda: run(plain()),
        "a list, by choice": lambda: run([1], hand_over=False),
        "a FileStore": lambda: run([1], hand_over=True),
        "two": lambda: uep.steps(None, [1], accumulate=2, hand_over=True),
        "TCP": lambda: (over_tcp(), run(uneven, hand_over=True)),
        "len": lambda: run(uneven, count=RANK == 0, hand_over=True),
        "len, in an earlier epoch": lambda: run(uneven, hand_over=True),
        "len, all even": lambda: run(plain(), count=True, hand_over=True),
    }
    return {name: warned(call) for name, call in cases.items()}


def a_rank_that_never_comes():
    group = dist.new_group(timeout=datetime.timedelta(seconds=3))
    model = DistributedDataParallel(nn.Linear(2, 2), process_group=group)

    def stream():
        STORE.wait(["gave up"]) if SLOW else None
        yield from ()

    def run():
        try:
            list(uep.steps(model, stream(), accumulate=1, hand_over=False))
        finally:
            STORE.set("gave up", "")

    return error_of(run)


def a_killed_rank():
    model = model_for("tokens")
    try:
        for step in uep.steps(model, DataLoader(DATA, 4, sampler=DistributedSampler(DATA)), accumulate=2):
            for batch in step:
                if SLOW:
                    die()
                loss_of(model, *batch).backward()
    except RuntimeError as error:
        return str(error)

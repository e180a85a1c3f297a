"""One rank of `test_steps.py`.

Nothing depends on a clock. The last rank is slow because it waits, in its first micro-batch of a step, until
the other ranks have done all the rest.
"""

import contextlib
import datetime
import gc
import itertools
import operator
import os
import sys
import time
import types
import warnings

import torch
from torch import distributed as dist
from torch import nn
from torch.distributed.algorithms.ddp_comm_hooks.default_hooks import allreduce_hook
from torch.distributed.fsdp import fully_shard
from torch.nn.parallel import DistributedDataParallel
from torch.utils.data import DataLoader, DistributedSampler, TensorDataset

import uep_torch as uep
from uep_torch.stepping import loop

RANK, SIZE = int(sys.argv[1]), int(sys.argv[2])
SLOW, ACCUMULATE = RANK == SIZE - 1, 3
dist.init_process_group("gloo", init_method=sys.argv[3], rank=RANK, world_size=SIZE)
STORE, _gates = dist.group.WORLD.get_group_store(), itertools.count()
#: With batches of 4, the last micro-batch and the last step are short, and the sampler pads.
COUNT = 83
_rng = torch.Generator().manual_seed(0)
DATA = TensorDataset(torch.randn(COUNT, 5, 4, generator=_rng).double(), torch.arange(COUNT))


def with_a_slow_rank(step, total):
    """The step's micro-batches. `total` is their number on all ranks."""
    key = f"gate {next(_gates)}"
    for batch in step:
        STORE.add(key, 1)
        while SLOW and STORE.add(key, 0) < total:
            time.sleep(0.001)
        yield batch


class Net(nn.Module):
    def __init__(self, case):
        super().__init__()
        torch.manual_seed(0)
        self.first, self.last = nn.Linear(4, 6), nn.Linear(6, 3)
        self.middle = nn.BatchNorm1d(5) if case == "BatchNorm" else nn.Tanh()
        self.rare, self.never = (nn.Linear(3, 3) if case == "unused parameters" else None for _ in "ab")
        self.table = nn.Embedding(COUNT, 3, sparse=True) if case == "sparse" else None

    def forward(self, x, index):
        y = self.last(self.middle(self.first(x)))
        y = self.rare(y) if self.rare and index[0] % 7 == 0 else y
        return y + self.table(index)[:, None] if self.table else y


def halving_hook(state, bucket):
    return allreduce_hook(state, bucket).then(lambda done: done.value() / 2)


def model_for(case):
    net = Net(case).double()
    if case == "converted":
        uep.convert(net, uep.UEPConfig(scheme="uncoded", tmax=float("inf"), backend="coded"))
    options = {"gradient_as_bucket_view": case == "bucket views", "find_unused_parameters": bool(net.rare)}
    model = DistributedDataParallel(
        torch.compile(net, backend="aot_eager") if case == "compiled" else net, **options
    )
    if case == "comm hook":
        model.register_comm_hook(None, halving_hook)
    return torch.compile(model, backend="aot_eager") if case == "compiled wrapper" else model


def loss_of(model, x, index):
    """A mean over tokens, of which each example has its own number."""
    kept = torch.arange(5) <= index[:, None] % 5
    return model(x, index).sin().sum(2)[kept].mean()


def plain_steps(model, loader):
    batches = list(loader)
    for start in range(0, len(batches), ACCUMULATE):

        def step(some=batches[start : start + ACCUMULATE]):
            for number, batch in enumerate(some, 1):
                with contextlib.nullcontext() if number == len(some) else model.no_sync():
                    yield batch

        yield step()


def our_steps(model, loader, start=0):
    for number, step in enumerate(uep.steps(model, loader, accumulate=ACCUMULATE, start=start), start):
        yield with_a_slow_rank(step, SIZE * min(ACCUMULATE, len(loader) - number * ACCUMULATE))


def train(case, ours):
    model, seen = model_for(case), []
    decay = 0 if case == "sparse" else 0.1  # it would move a parameter that was given a gradient of zero
    optimizer, scaler = (
        torch.optim.SGD(model.parameters(), 0.1, weight_decay=decay),
        torch.amp.GradScaler("cpu", enabled=case == "GradScaler"),
    )
    loader = DataLoader(DATA, 1 if case == "a micro-batch of 1" else 4, sampler=DistributedSampler(DATA))
    for epoch in range(2):
        loader.sampler.set_epoch(epoch)
        steps = our_steps(model, loader) if ours else plain_steps(model, loader)
        if ours and case == "resume":
            steps = itertools.chain(itertools.islice(steps, 2), our_steps(model, loader, start=2))
        for step in steps:
            seen.append([])
            for x, index in step:
                overflows = case == "GradScaler" and 11 in index
                scaler.scale(
                    loss_of(model, x, index) / ACCUMULATE * (torch.inf if overflows else 1)
                ).backward()
                seen[-1].append(index.tolist())
            scaler.step(optimizer), scaler.update(), optimizer.zero_grad(set_to_none=case != "bucket views")
    weights = torch.cat([each.detach().flatten() for each in model.parameters()])
    return {"weights": weights, "seen": seen, "length": len(uep.steps(model, loader, accumulate=ACCUMULATE))}


def like_plain_ddp():
    cases = [
        "tokens", "BatchNorm", "a micro-batch of 1", "resume", "bucket views", "comm hook", "unused "
        "parameters",
        "sparse", "GradScaler", "converted", *(["compiled", "compiled wrapper"] if SIZE == 2 else []),
    ]  # fmt: skip
    return {case: (train(case, False), train(case, True)) for case in cases}


def used(batches, case="BatchNorm", **options):
    """The indices of each step's micro-batches, and the gradient that each step ended with."""
    model, seen, gradients = model_for(case), [], []
    for step in uep.steps(model, batches, accumulate=ACCUMULATE, **options):
        seen.append([])
        for x, index in step:
            loss_of(model, x, index).backward()
            seen[-1].append(index.tolist())
            time.sleep(0.003 * SLOW)
        gradients.append(torch.cat([each.grad.to_dense().flatten() for each in model.parameters()]))
        model.zero_grad()
    return seen, torch.stack(gradients)


def each_once():
    sampler = DistributedSampler(DATA)
    loader = DataLoader(DATA, 2, sampler=sampler, num_workers=1, persistent_workers=True)
    found = {"plain": [index.tolist() for _, index in DataLoader(DATA, 2, sampler=sampler)]}
    found["workers"], found["workers again"], found["resumed"] = (
        used(loader),
        used(loader),
        used(loader, start=2),
    )
    for name, lengths in {"streams": (20, 2, 9), "one is empty": (7, 0, 0)}.items():
        own = range(30 * RANK, 30 * RANK + lengths[RANK])
        found[name] = used(
            (DATA[at : at + 1] for at in own), "sparse" if name == "one is empty" else "BatchNorm"
        )
    read = iter(range(1000))
    ahead, taken = [], 0
    for step in itertools.islice(uep.steps(None, read, accumulate=ACCUMULATE), 4):
        taken += len(list(with_a_slow_rank(step, SIZE * ACCUMULATE)))
        ahead.append(1000 - operator.length_hint(read) - taken)
    return {**found, "read ahead": ahead, "taken": taken}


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
        "length": (error_of(lambda: used(DataLoader(shorter, 4, sampler=DistributedSampler(shorter)))), True),
        "static graph": given(DistributedDataParallel(nn.Linear(2, 2), static_graph=True)),
        "no wrapper": given(nn.Linear(2, 2)),
        "SyncBatchNorm": given(nn.SyncBatchNorm(2)),
        "FSDP": given(fully_shard(nn.Linear(2, 2), mesh=dist.init_device_mesh("cpu", (SIZE,)))),
    }


def on_an_accelerator():
    waits = []
    event = types.SimpleNamespace(record=lambda stream: None, synchronize=lambda: waits.append(1))
    real, torch.accelerator.current_stream = (torch.Event, loop._device_of), lambda device: None
    torch.Event, loop._device_of = lambda device: event, lambda model: torch.device("cuda")
    loader = DataLoader(DATA, 4, sampler=DistributedSampler(DATA))
    count = sum(len(list(step)) for step in uep.steps(None, loader, accumulate=ACCUMULATE))
    torch.Event, loop._device_of = real
    return count, len(waits)


def beside_the_report():
    model = model_for("BatchNorm")
    pace = uep.keep_pace(model, least_share=1)
    with warnings.catch_warnings(action="error"):
        for step in our_steps(model, DataLoader(DATA, 2, sampler=DistributedSampler(DATA))):
            for batch in step:
                loss_of(model, *batch).backward()
    pace.report(), dist.barrier()
    report = pace.report()
    dist.barrier(), pace.remove()
    return [row["batch"] for row in report.rows]


def a_rank_that_never_comes():
    group = dist.new_group(timeout=datetime.timedelta(seconds=3))
    model = DistributedDataParallel(nn.Linear(2, 2), process_group=group)

    def stream():
        STORE.wait(["gave up"]) if SLOW else None
        yield from ()

    def run():
        try:
            list(uep.steps(model, stream(), accumulate=1))
        finally:
            STORE.set("gave up", "")

    return error_of(run)


def a_killed_rank():
    model = model_for("tokens")
    try:
        for step in uep.steps(model, DataLoader(DATA, 4, sampler=DistributedSampler(DATA)), accumulate=2):
            for batch in step:
                if SLOW:
                    os._exit(0)
                loss_of(model, *batch).backward()
    except RuntimeError as error:
        return str(error)


warnings.simplefilter("ignore")
scenarios = [like_plain_ddp, each_once, mistakes, on_an_accelerator, beside_the_report]
found = {each.__name__: each() for each in scenarios + [a_rank_that_never_comes] * (SIZE == 2)}
torch.save(found, f"rank{RANK}.pt")
gc.collect(), dist.barrier()
torch.save({**found, "a_killed_rank": a_killed_rank()}, f"rank{RANK}.pt")
os._exit(0)

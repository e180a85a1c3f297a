"""One rank of `test_steps.py`.

Nothing depends on a clock. The last rank is slow because it waits, in its first micro-batch of a step, until
the other ranks have done all the rest.
"""

import contextlib
import copy
import datetime
import importlib
import itertools
import operator
import os
import threading
import time
import types
import warnings
from pathlib import Path

import torch
from torch import distributed as dist
from torch import nn
from torch.distributed import checkpoint as dcp
from torch.distributed.algorithms.ddp_comm_hooks.default_hooks import allreduce_hook
from torch.distributed.fsdp import fully_shard
from torch.nn.parallel import DistributedDataParallel
from torch.utils.data import DataLoader, DistributedSampler, TensorDataset

import uep_torch as uep
from tests.forking import die, over_tcp
from uep_torch._support import torch_internals
from uep_torch.stepping import models

RANK, SIZE = dist.get_rank(), dist.get_world_size()
SLOW, ACCUMULATE = RANK == SIZE - 1, 3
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
    options = {"gradient_as_bucket_view": case == "bucket views", "find_unused_parameters": "unused" in case}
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


def like_plain_ddp(case):
    return train(case, False), train(case, True)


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
        "hand-over": (error_of(lambda: used([], hand_over=SLOW)), True),
        "length": (error_of(lambda: used(DataLoader(shorter, 4, sampler=DistributedSampler(shorter)))), True),
        "static graph": given(DistributedDataParallel(nn.Linear(2, 2), static_graph=True)),
        "no wrapper": given(nn.Linear(2, 2)),
        "SyncBatchNorm": given(nn.SyncBatchNorm(2)),
        "FSDP": given(fully_shard(nn.Linear(2, 2), mesh=dist.init_device_mesh("cpu", (SIZE,)))),
    }


def on_an_accelerator(hand_over):
    waits = []
    event = types.SimpleNamespace(record=lambda stream: None, synchronize=lambda: waits.append(1))
    real, torch.accelerator.current_stream = (torch.Event, models.device_of), lambda device: None
    torch.Event, models.device_of = lambda device: event, lambda model: torch.device("cuda")
    loader = DataLoader(DATA, 4, sampler=DistributedSampler(DATA))
    torch.random.fork_rng = lambda *_, **__: contextlib.nullcontext()
    count = sum(len(list(step)) for step in uep.steps(None, loader, accumulate=3, hand_over=hand_over))
    torch.Event, models.device_of = real
    return count, len(waits)


def gradients_of(model):
    return torch.cat([each.grad.to_dense().flatten() for each in model.parameters() if each.grad is not None])


def odd_loop(habit, case, hand_over):
    """The last gradient of a loop with this habit, and that of the same loop without it."""
    found = []
    for odd in (habit, None):
        model, saving = model_for(case), None
        loader = DataLoader(DATA, 4, sampler=DistributedSampler(DATA))
        model(*DATA[:2]) if odd == "a forward pass first" else None
        for epoch in range(2):
            for number, step in enumerate(uep.steps(model, loader, accumulate=3, hand_over=hand_over)):
                model.zero_grad()
                with model.no_sync() if odd == "its own no_sync" else contextlib.nullcontext():
                    for batch in step:
                        if odd == "another thread" and number == 0 and not saving:
                            saving = threading.Thread(target=dist.all_reduce, args=[torch.ones(1)])
                            saving.start(), saving.join()
                        if odd == "gradients by hand":
                            own = torch.autograd.grad(loss_of(model, *batch), [*model.parameters()])
                            for each, grad in zip(model.parameters(), own, strict=True):
                                each.grad = grad if each.grad is None else each.grad + grad
                        elif odd != "a skipped step" or (epoch, number) != (1, 0):
                            loss_of(model, *batch).backward()
                model(*DATA[1:3]) if odd == "a forward pass between steps" else None
        found.append(gradients_of(model))
    return found


def buckets_before_and_in_a_plain_loop():
    """The parameters of each bucket that a comm hook got, which PowerSGD needs to stay the same."""
    model, seen = model_for("tokens"), []

    def hook(state, bucket):
        seen.append([id(each) for each in bucket.parameters()])
        return allreduce_hook(state, bucket)

    model.register_comm_hook(None, hook)
    for step in uep.steps(model, [DATA[:2]] * 9, accumulate=3, hand_over=True):
        [loss_of(model, *batch).backward() for batch in step]
    [loss_of(model, *DATA[:2]).backward() for _ in range(3)]
    return seen[1:]


def beside_async_save():
    """The steps that ran, and the checkpoints that were written by collectives in another thread."""
    model, group, saved = model_for("tokens"), dist.new_group(), []
    loader = DataLoader(DATA, 4, sampler=DistributedSampler(DATA))
    for number, step in enumerate(uep.steps(model, loader, accumulate=3, hand_over=True)):
        for at, batch in enumerate(step):
            if at == 0:
                state = model.module.state_dict()
                saved.append(dcp.async_save(state, checkpoint_id=str(number), process_group=group).result())
            loss_of(model, *batch).backward()
    return number + 1, len(saved)


def collectives_in_calm_steps(case):
    """By step, the collectives and the frames compiled so far; the optimizer's graphs; what DDP printed."""
    model, counts, graphs = model_for(case), [], []
    optimizer = torch.optim.SGD(model.parameters(), 0.1)
    update = torch.compile(optimizer.step, backend=lambda graph, _: graphs.append(graph) or graph)
    frames = torch._dynamo.utils.counters["frames"]
    loader = DataLoader(DATA, 2, sampler=DistributedSampler(DATA))
    with Path("stderr").open("w") as log:  # DDP warns from C++
        os.dup2(log.fileno(), 2) if RANK == 0 else None
    for _ in range(2):
        for step in uep.steps(model, loader, accumulate=3, hand_over=True):
            before = torch_internals.collectives_started(dist.group.WORLD)
            for batch in step:
                loss_of(model, *batch).backward()
            update(), optimizer.zero_grad()
            counts.append((torch_internals.collectives_started(dist.group.WORLD) - before, frames["total"]))
    return counts, len(graphs), Path("stderr").read_text()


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


def resumed_with_dropout(hand_over, workers):
    """The weights of an unbroken run, and of one that resumes from its first epoch's second step."""

    def run(saved=None):
        model = DistributedDataParallel(nn.Sequential(nn.Dropout(), nn.Linear(4, 3)).double())
        more = {"num_workers": workers, "persistent_workers": bool(workers)}
        loader, start = DataLoader(DATA, 4, sampler=DistributedSampler(DATA), **more), 0
        optimizer = torch.optim.SGD(model.parameters(), 0.1)
        if saved:
            model.load_state_dict(saved[0]), torch.set_rng_state(saved[1])
            start = 2
        for epoch in range(2):
            loader.sampler.set_epoch(epoch)
            # With one micro-batch a step, nothing can move to another rank.
            for number, step in enumerate(
                uep.steps(model, loader, accumulate=1, start=start, hand_over=hand_over)
            ):
                for x, _ in step:
                    model(x).sin().mean().backward()
                optimizer.step(), optimizer.zero_grad()
                if number == 1 and not saved:
                    saved = copy.deepcopy(model.state_dict()), torch.get_rng_state()
            start = 0
        return model.module[1].weight.detach(), saved

    unbroken, saved = run()
    return unbroken, run(saved)[0]


def warned(call):
    with warnings.catch_warnings(record=True, action="always") as caught:
        call()
    return [str(each.message) for each in caught]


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
        "workers": lambda: uep.steps(None, plain(num_workers=1), accumulate=3),
        "a list": lambda: run([1]),
        "a list, by choice": lambda: run([1], hand_over=False),
        "a FileStore": lambda: run([1], hand_over=True),
        "two": lambda: uep.steps(None, [1], accumulate=2, hand_over=True),
        "TCP": lambda: (over_tcp(), run(uneven, hand_over=True)),
        "len": lambda: run(uneven, count=RANK == 0, hand_over=True),
        "len, in an earlier epoch": lambda: run(uneven, hand_over=True),
        "len, all even": lambda: run(plain(), count=True, hand_over=True),
    }
    return {name: warned(call) for name, call in cases.items()}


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
                    die()
                loss_of(model, *batch).backward()
    except RuntimeError as error:
        return str(error)


def run(name, *arguments):
    warnings.simplefilter("ignore")
    return globals()[name](*arguments)

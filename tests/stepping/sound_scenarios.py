"""Loops in which `steps` must give what plain DDP gives."""

import contextlib
import copy
import itertools
import operator
import os
import threading
import types
import warnings
from pathlib import Path

import torch
from job import (
    ACCUMULATE,
    DATA,
    RANK,
    SIZE,
    loss_of,
    model_for,
    our_steps,
    used,
    with_a_slow_rank,
)
from torch import distributed as dist
from torch import nn
from torch.distributed import checkpoint as dcp
from torch.distributed.algorithms.ddp_comm_hooks.default_hooks import allreduce_hook
from torch.nn.parallel import DistributedDataParallel
from torch.utils.data import DataLoader, DistributedSampler

import uep_torch as uep
from uep_torch._support import torch_internals
from uep_torch.stepping import models


def plain_steps(model, loader):
    batches = list(loader)
    for start in range(0, len(batches), ACCUMULATE):

        def step(some=batches[start : start + ACCUMULATE]):
            for number, batch in enumerate(some, 1):
                with contextlib.nullcontext() if number == len(some) else model.no_sync():
                    yield batch

        yield step()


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


def each_once():
    sampler = DistributedSampler(DATA)
    loader = DataLoader(DATA, 2, sampler=sampler, num_workers=1, persistent_workers=True)
    found = {"plain": [index.tolist() for _, index in DataLoader(DATA, 2, sampler=sampler)]}
    found["workers"], found["workers again"] = used(loader), used(loader)
    for name, lengths in {"streams": (20, 2, 9), "one is empty": (7, 0, 0)}.items():
        own = range(30 * RANK, 30 * RANK + lengths[RANK])
        found[name] = used(
            (DATA[at : at + 1] for at in own), "sparse" if name == "one is empty" else "BatchNorm"
        )
    read = iter(range(1000))
    ahead, taken = [], 0
    for step in itertools.islice(uep.steps(None, read, accumulate=ACCUMULATE, hand_over=False), 4):
        taken += len(list(with_a_slow_rank(step, SIZE * ACCUMULATE)))
        ahead.append(1000 - operator.length_hint(read) - taken)
    return {**found, "read ahead": ahead, "taken": taken}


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

"""Runs training loops for `test_loops.py`, with `balance` and without, on two forked ranks each.

Time is fake, and rank 1 is three times slower. A rank that raises exits, so the other one does not hang.
"""

import collections
import contextlib
import itertools
import multiprocessing
import os
import types
import warnings
from pathlib import Path

import torch
from fake_clock import Clock
from torch import distributed as dist
from torch.utils.data import DataLoader, DistributedSampler, TensorDataset

import uep_torch as uep

CLOCK, BATCH, COUNT = Clock(setattr), 6, 139


class Net(torch.nn.Linear):
    def forward(self, x, other=None, fails=None):
        if fails:
            raise fails
        x = torch.stack(x) if isinstance(x, list) else x.mean(0) if x.dim() == 3 else x
        CLOCK.tick_by_example(None, None, output := super().forward(x))
        return output.squeeze(1) + (0 if other is None else super().forward(other).mean())


def ahead(batches, depth):
    waiting = collections.deque()
    for batch in batches:
        waiting.append(batch)
        if len(waiting) > depth:
            yield waiting.popleft()
    while waiting:
        yield waiting.popleft()


class Job:
    """`parts` has the attributes of `test_loops.USUAL`."""

    def __init__(self, parts, balanced):
        torch.manual_seed(0)
        self.parts, self.gradients, self.sizes = parts, [], set()
        self.model = torch.nn.parallel.DistributedDataParallel(Net(37, 1).double())
        self.pace = balanced and uep.keep_pace(self.model)
        self.train = self.loader(COUNT, "balanced", lengths=parts.lengths)
        self.second = parts.second and self.loader(COUNT, parts.second)
        self.held_out = parts.evaluate and self.loader(31, parts.evaluate)

    def loader(self, count, kind, lengths=False):
        data = TensorDataset(torch.randn(count, 37).double(), torch.randn(count).double())
        loader = DataLoader(data, BATCH, sampler=DistributedSampler(data), generator=torch.Generator())
        options = {"lengths": [1 + at * 7 % 23 for at in range(count)]} if lengths else {}
        return (
            self.pace.balance(loader, **{"loss": "mean", **options})
            if self.pace and kind == "balanced"
            else loader
        )

    def loss(self, x, y):
        x = x.clone() if self.parts.copy else x
        x = {"list": lambda: list(x), "sequence first": lambda: x.expand(BATCH, -1, -1)}.get(
            self.parts.form, lambda: x
        )()
        return (self.model(x) - y).square().mean()

    def update(self):
        self.gradients.append(self.model.module.weight.grad.clone())
        self.on_update(len(self.gradients) - 1)
        self.model.zero_grad()

    def on_update(self, number):
        pass

    def batches(self, epoch):
        parts, batches = self.parts, self.train
        batches.sampler.set_epoch(epoch + dist.get_rank() * (epoch == parts.shuffled_apart))
        if parts.peek and dist.get_rank() == 1:
            self.peeked = next(iter(batches))
        if parts.replay:
            batches = itertools.islice(itertools.cycle(batches), 17)
        if parts.copy_ahead:
            batches = map(lambda batch: [each.clone() for each in batch], batches)  # noqa: C417 - frees it
        batches = itertools.islice(batches, 0 if epoch else parts.resume_at, None)
        return ahead(batches, parts.ahead) if parts.ahead else batches

    def backward(self, number, x, y, other):
        parts = self.parts
        if number >= parts.cut_from:
            x, y = x[: BATCH - parts.cut_by], y[: BATCH - parts.cut_by]
        if number == parts.fail_at:
            with contextlib.suppress(parts.failure), self.model.no_sync():
                self.model(x.clone(), fails=parts.failure)
        loss = (self.model(x, other[0]) - y).mean() if parts.one_call else self.loss(x, y)
        if parts.second_order:
            loss = loss + torch.autograd.grad(loss, self.model.module.weight, create_graph=True)[0].sum()
        if other and parts.one_backward:
            loss = loss + self.loss(*other)
        loss.backward()

    def epoch(self, epoch):
        parts, others = self.parts, self.second or itertools.repeat(None)
        for number, ((x, y), other) in enumerate(zip(self.batches(epoch), others, strict=False)):
            if number == parts.skip_at:
                continue
            if parts.join and dist.get_rank() == 0 and (epoch, number) == (1, 8):
                return
            self.sizes.add(len(x))
            syncs = number % parts.accumulate == parts.accumulate - 1
            for _ in range(1 + parts.twice):
                with contextlib.nullcontext() if syncs else self.model.no_sync():
                    self.backward(number, x, y, other)
                if syncs:
                    self.update()
            if other and not (parts.one_backward or parts.one_call):
                self.loss(*other).backward(), self.update()
            if number == parts.evaluate_at:
                self.evaluate()

    @torch.no_grad()
    def evaluate(self):
        for x, y in self.held_out or ():
            self.loss(x, y)

    def run(self):
        with self.model.join() if self.parts.join else contextlib.nullcontext():
            for epoch in range(2):
                self.epoch(epoch)
                self.evaluate()


def one_rank(rank, parts, store, errors, results):
    dist.init_process_group("gloo", init_method=store, rank=rank, world_size=2)
    CLOCK.slowness, raised = 1 + 2 * rank, ""
    (plain := Job(parts, False)).run()
    ours = Job(parts, True)

    def compare(number):
        error = (ours.gradients[number] - plain.gradients[number]).norm() / plain.gradients[number].norm()
        errors[rank] = max(errors[rank], float(error))

    ours.on_update = compare
    with warnings.catch_warnings(record=True, action="always") as warned:
        try:
            ours.run()
            dist.barrier()
        except RuntimeError as error:
            raised = str(error)[:400]
    notes = [str(each.message) for each in warned if "evenly split" in str(each.message)]
    results.put({"raised": raised, "warned": " ".join(notes), "largest": max(ours.sizes)})
    os._exit(0)


def run(parts):
    context = multiprocessing.get_context("fork")
    errors, results = context.RawArray("d", 2), context.SimpleQueue()
    shared = types.SimpleNamespace(**dict(parts)), Path("store").resolve().as_uri(), errors, results
    ranks = [context.Process(target=one_rank, args=(rank, *shared)) for rank in range(2)]
    [each.start() for each in ranks], [each.join(60) for each in ranks], [each.kill() for each in ranks]
    return {"error": max(errors), "ranks": [results.get() for _ in ranks if not results.empty()]}

"""What each rank runs for `test_balance.py`: the same loops, with and without `balance`."""

import contextlib
import gc
import itertools
import warnings

import torch
from torch import nn
from torch.distributed.algorithms.ddp_comm_hooks.default_hooks import allreduce_hook
from torch.nn.parallel import DistributedDataParallel
from torch.utils.data import DataLoader, DistributedSampler, TensorDataset

import uep_torch as uep
from uep_torch.pacing.balancing import agreement

#: With batches of 6, two or three ranks have a short last batch, and the sampler pads.
COUNT, BATCH = 115, 6
_rng = torch.Generator().manual_seed(0)
DATA = TensorDataset(torch.randn(COUNT, 4, generator=_rng).double(), torch.arange(COUNT))
LENGTHS = torch.randint(1, 30, (COUNT,), generator=_rng)


def network(job):
    torch.manual_seed(0)
    model = nn.Sequential(nn.Linear(4, 6), nn.Tanh(), nn.Linear(6, 3)).double()
    model[1].register_forward_hook(job.clock.tick_by_example)
    return model


def loader_of(**options):
    return DataLoader(DATA, BATCH, sampler=DistributedSampler(DATA), **options)


def weights(model):
    return torch.cat([each.detach().flatten() for each in model.parameters()])


def train(
    job, balance, *, workers=0, accumulate=1, state=None, batches=range(10**6), slowness=3, unruly=False
):
    """Two epochs, or those of their batches that are in `batches`. `balance` is its options, or None."""
    model = DistributedDataParallel(network(job))
    optimizer = torch.optim.SGD(model.parameters(), 0.1, momentum=0.5)
    if state:
        model.load_state_dict(state[0]), optimizer.load_state_dict(state[1])
    loader, seen, counter = (
        loader_of(num_workers=workers, persistent_workers=workers > 0),
        [],
        itertools.count(),
    )
    if balance is not None:
        pace = uep.keep_pace(model)
        loader = pace.balance(loader, **{"loss": "mean", **balance})
    model.train(not unruly)  # as from_pretrained leaves it
    if unruly:  # gloo counts its point-to-point messages as collectives, on rank 0 more than on the others
        torch.distributed.monitored_barrier()
    if unruly and job.rank == 1:
        peeked = next(iter(loader))  # noqa: F841 - a script would keep it
    job.clock.slowness = slowness if job.slow else 1
    for epoch in range(2):
        iterator = iter(loader) if unruly else loader  # Lightning makes it first, when it resumes
        loader.sampler.set_epoch(epoch)
        for number, (x, index) in enumerate(iterator, 1):
            if next(counter) not in batches:
                continue
            last = number % accumulate == 0 or number == len(loader)
            with contextlib.nullcontext() if last else model.no_sync():
                model(x.clone()).sin().mean().backward()  # a copy, as moving it to a device makes
            if last:
                optimizer.step(), optimizer.zero_grad()
            seen.append(index.tolist())
            if unruly and job.rank == 0:
                with torch.no_grad():
                    model.module(x[:1])
            if unruly and (epoch, number) == (0, 5):
                break
    report = balance is not None and pace.report()
    if balance is not None:
        pace.remove()
    found = {"weights": weights(model), "seen": seen, "report": report and (report.slowest, report.cause)}
    return {**found, "state": (model.state_dict(), optimizer.state_dict())}


def loops(job, case):
    cases = {
        "plain loop": ({}, {}),
        "workers": ({}, {"workers": 1}),
        "accumulation": ({}, {"accumulate": 2}),
        "lengths": ({"lengths": LENGTHS}, {"accumulate": 3, "workers": 1}),
        "most": ({"most": 3 if job.rank == 0 else 9}, {"slowness": 1}),
        "an unruly loop": ({}, {"unruly": True}),
        "even ranks": ({}, {"slowness": 1}),
    }
    if case != "resume":
        own, loop = cases[case]
        return train(job, None, **loop), train(job, own, **loop)
    first = train(job, {}, batches=range(12))
    second = train(job, {}, state=first["state"], batches=range(12, 10**6))
    return train(job, None), {**second, "seen": first["seen"] + second["seen"]}


def refusals(job):
    pace, found = uep.keep_pace(model := DistributedDataParallel(network(job))), {}

    def error_of(call):
        try:
            call()
        except (ValueError, RuntimeError) as error:
            return str(error)

    found["most"] = error_of(lambda: pace.balance(loader_of(), most=5, loss="mean"))
    found["unequal"] = error_of(lambda: pace.balance(loader_of(drop_last=job.slow), loss="mean"))
    loader, outside = (
        pace.balance(loader_of(), most=3 if job.slow else 9, loss="mean"),
        nn.Linear(3, 1).double(),
    )
    outside(model(next(batches := iter(loader))[0])).mean().backward()
    found["outside"] = error_of(torch.optim.SGD([*model.parameters(), *outside.parameters()]).step)
    del batches
    patience, agreement.TIMEOUT = agreement.TIMEOUT, 0.2
    for rank in range(job.size):  # in turn, so that each is alone
        if rank == job.rank:
            found["alone"] = error_of(lambda: pace.balance(loader_of(), loss="mean"))
        torch.distributed.barrier()
    agreement.TIMEOUT = patience
    pace.remove()
    found["removed"] = error_of(lambda: next(iter(loader)))
    return found


class NoGradient(torch.autograd.Function):
    """Takes a parameter, and returns None for its gradient."""

    forward = staticmethod(lambda ctx, x, parameter: x.clone())
    backward = staticmethod(lambda ctx, grad: (grad, None))


def undefined_gradient(job):
    model = network(job)
    model.idle = nn.Parameter(torch.ones(1).double())
    model[2].register_forward_hook(lambda _, __, output: NoGradient.apply(output, model.idle))
    pace = uep.keep_pace(wrapper := DistributedDataParallel(model))
    x, _ = next(iter(pace.balance(loader_of(), most=3 if job.slow else 9, loss="mean")))
    wrapper(x).mean().backward()
    pace.remove()
    return model.idle.grad.item()


def keys(job):
    """The size of the store after each epoch, with a new training loader and the same validation loader."""
    pace, counts = uep.keep_pace(model := DistributedDataParallel(network(job))), []
    held_out = pace.balance(loader_of(), loss="mean")
    for epoch in range(4):
        for x, _ in pace.balance(loader_of(), loss="mean"):
            model(x).mean().backward()
        held_out.set_epoch(epoch), list(held_out), gc.collect(), torch.distributed.barrier()
        names = torch.distributed.group.WORLD.get_group_store().list_keys()
        counts.append(sum("uep_torch/balance" in name for name in names))
        torch.distributed.barrier()
    pace.remove()
    return counts


def smallest(job):
    found, job.clock.slowness = {}, 99 if job.slow else 1
    for case, options in {"plain": {}, "BatchNorm": {}, "multiple_of": {"multiple_of": 3}}.items():
        model = network(job).append(nn.BatchNorm1d(3).double() if case == "BatchNorm" else nn.Identity())
        pace = uep.keep_pace(model := DistributedDataParallel(model))
        for x, _ in itertools.islice(pace.balance(loader_of(), most=12, loss="mean", **options), 5):
            model(x).mean().backward()
        found[case] = len(x)
        pace.remove()
    return found


def reduced_elsewhere(job):
    model, job.clock.slowness = DistributedDataParallel(network(job)), 3 if job.slow else 1
    model.register_comm_hook(torch.distributed.new_group(), allreduce_hook)
    pace = uep.keep_pace(model)
    with warnings.catch_warnings(record=True, action="always") as warned:
        model(DATA[:6][0]).mean().backward()
    pace.remove()

    def reduce(*_):  # the quick ranks wait here for the slow one
        torch.distributed.all_reduce(alone[0].weight.grad)
        job.clock.wait(0 if job.slow else 36)

    pace = uep.keep_pace(alone := network(job))
    (optimizer := torch.optim.SGD(alone.parameters())).register_step_pre_hook(reduce)
    for _ in range(8):
        alone(DATA[:6][0]).mean().backward(), optimizer.step()
    report = pace.report()
    pace.remove()
    return {"another group": str(warned[0].message), "in the optimizer": (report.slowest, report.cause)}

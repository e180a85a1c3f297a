"""What each rank runs for `test_ranks.py`."""

import contextlib
import copy
import threading
import warnings

import pytest
import torch
from torch import distributed as dist
from torch import nn
from torch.distributed.fsdp import fully_shard
from torch.nn.parallel import DistributedDataParallel

import uep_torch as uep
from uep_torch.pacing.sampling import catching_up


def step(job, model, slowness=1.0):
    job.clock.slowness = slowness if job.slow else 1.0
    x = torch.randn(12, 4, dtype=torch.float64, generator=torch.Generator().manual_seed(job.rank))
    model(x).sin().sum().backward()
    grads = torch.cat([parameter.grad.flatten() for parameter in model.parameters()])
    model.zero_grad()
    return grads


def paced(job, middle=None, *, before_wrapping=False):
    model = job.clock.model(middle or nn.Dropout())
    pace = uep.keep_pace(model, least_share=1 / 3) if before_wrapping else None
    wrapped = DistributedDataParallel(model)
    pace = pace or uep.keep_pace(wrapped, least_share=1 / 3)
    for _ in range(5):
        step(job, wrapped)
    return wrapped, pace


def in_a_loop(job):
    found, threads = {"steps": []}, threading.active_count()
    model, pace = paced(job)
    plain, slownesses = (
        DistributedDataParallel(copy.deepcopy(model.module)),
        [1, 1.4, 1] + [1.4] * 5 + [1] * 2,
    )
    step(job, plain)  # DDP lays its buckets out anew after one step, which changes the order of its sums
    step(job, model)
    for slowness in slownesses:
        torch.manual_seed(job.rank)
        found["steps"].append((step(job, model, slowness), pace.share))
    torch.manual_seed(job.rank)
    found["plain"] = step(job, plain)

    step(job, model)
    for last in (False, False, True):
        with contextlib.nullcontext() if last else model.no_sync():
            found["accumulated"] = step(job, model, 1.4), pace.share
    if job.slow:
        with torch.no_grad():
            for _ in range(30):
                model.module.eval()(torch.ones(1, 4).double())
        model.train()
    found["after evaluation"] = step(job, model), pace.share
    job.in_step = False
    with model.join():
        steps = range(catching_up.STEPS_KEPT + 8 if job.slow else 2)
        found["joined"] = [(step(job, model, 1.4), pace.share)[1] for _ in steps]
    job.in_step = True
    pace.remove()
    found["threads left"] = threading.active_count() - threads
    return found


def with_a_slow_loader(job):
    """With buffers, the ranks meet before the forward pass, so sampling cannot win the wait back."""
    found = {}
    for name, middle in (("no buffers", nn.Tanh()), ("buffers", nn.BatchNorm1d(6))):
        model, pace = paced(job, middle, before_wrapping=True)
        for _ in range(12):
            job.clock.wait(1.0 * job.slow)
            step(job, model)
        report = pace.report()
        found[name] = pace.slowness, report.slowest, report.cause, repr(report)
        pace.remove()
    return found


def as_a_gan(job):
    maker, (judge, pace), shares = DistributedDataParallel(nn.Linear(4, 4).double()), paced(job), []
    for _ in range(8):
        fake = maker(torch.randn(8, 4).double())
        (judge(fake.detach()).mean() - judge(torch.randn(8, 4).double()).mean()).backward()
        shares.append(pace.share)
        judge(fake).mean().neg().backward()
        shares.append(pace.share)
    pace.remove()
    with pytest.raises(ValueError, match="takes one DistributedDataParallel wrapper"):
        uep.keep_pace(nn.ModuleDict({"maker": maker, "judge": judge}))
    return shares


def after_a_trial_on_one_rank(job):
    if job.rank == 0:
        pace = uep.keep_pace(alone := job.clock.model(), least_share=1 / 3)
        alone(torch.ones(1, 4).double()), pace.remove()
    model, pace = paced(job)
    slowness = (step(job, model, 2), pace.slowness)[1]
    pace.remove()
    return slowness


def with_a_collective_in_the_forward_pass(job):
    model, pace = paced(job)
    with (
        model.module[1].register_forward_hook(lambda *_: dist.barrier()),
        warnings.catch_warnings(record=True, action="always") as warned,
    ):
        step(job, model, 1.4)
    found = pace.share, str(warned[0].message), (step(job, model, 1.4), pace.share)[1]
    pace.remove()
    return found


def sharded(job):
    try:
        uep.keep_pace(
            fully_shard(nn.Linear(2, 2), mesh=dist.init_device_mesh("cpu", (job.size,))), least_share=1 / 3
        )
    except ValueError as error:
        return str(error)


def after_the_others_exit(job):
    model, pace = paced(job, before_wrapping=True)
    job.in_step, steps = False, range(catching_up.STEPS_KEPT + 8 if job.slow else 0)
    return [(step(job, model.module, 1.4), pace.share)[1] for _ in steps]

"""One of two ranks of `on_ranks.py`. The last rank's device is the slow one."""

import os
import socket

import torch
from torch import distributed as dist
from torch import nn
from torch.nn.parallel import DistributedDataParallel
from torch.utils.data import DataLoader, DistributedSampler

import uep_torch as uep
from tests.forking import over_tcp

RANK, SLOW, ACCUMULATE = dist.get_rank(), dist.get_rank() == 1, 6
DEVICE = torch.device("cuda", RANK % torch.cuda.device_count())
DATA = torch.randn(384, 4, generator=torch.Generator().manual_seed(0)).double()


class Network(nn.Sequential):
    """It keeps the GPU busy for `cycles` for each example, while the host goes on."""

    def __init__(self, cycles=0):
        torch.manual_seed(0)
        super().__init__(nn.Linear(4, 8), nn.Tanh(), nn.Linear(8, 1))
        self.cycles, self.sizes = cycles * (8 if SLOW else 1), []
        self.to(DEVICE, torch.float64)

    def forward(self, x):
        self.sizes.append(len(x))
        torch.cuda._sleep(self.cycles * len(x))
        return super().forward(x.to(DEVICE, non_blocking=True))


def loader(size, **options):
    return DataLoader(DATA, size, sampler=DistributedSampler(DATA), **options)


def train(model, steps, accumulate=1):
    optimizer = torch.optim.SGD(model.parameters(), 0.1)
    for step in steps:
        for batch in step:
            (model(batch).sin().mean() / accumulate).backward()
        optimizer.step(), optimizer.zero_grad()
    return nn.utils.parameters_to_vector(model.parameters()).detach().cpu()


def plain_weights(size, accumulate=1):
    batches = list(loader(size))
    steps = (batches[at : at + accumulate] for at in range(0, len(batches), accumulate))
    return train(DistributedDataParallel(Network()), steps, accumulate)


def stepping(hand_over, where):
    model, batches = DistributedDataParallel(Network(10**6)), loader(8, pin_memory=where == "pinned")
    if where == "on the GPU":
        batches = [batch.to(DEVICE) for batch in batches]
    ours = train(model, uep.steps(model, batches, accumulate=ACCUMULATE, hand_over=hand_over), ACCUMULATE)
    return ours, plain_weights(8, ACCUMULATE), len(model.module.sizes)


def balancing():
    model = DistributedDataParallel(Network(10**6))
    pace = uep.keep_pace(model)
    ours = train(model, ([batch] for batch in pace.balance(loader(8), loss="mean")))
    return ours, plain_weights(8), sum(model.module.sizes)


def reporting():
    model = DistributedDataParallel(Network(10**6))
    pace = uep.keep_pace(model, filter=lambda *_: True, least_share=1 / 3)
    with uep.observe() as products:
        train(model, ([batch] for batch in loader(8)))
    report = pace.report()
    return report.slowest, report.cause, any(each.recovered < 1 for each in products)


def with_a_collective(where):
    model = DistributedDataParallel(Network())
    if where == "backward":
        model.module[0].bias.register_hook(
            lambda grad: grad if grad is None else dist.all_reduce(grad.clone())
        )
    else:
        model.module.register_forward_hook(lambda *_: dist.all_reduce(torch.ones(1, device=DEVICE)))
    try:
        train(model, uep.steps(model, loader(8), accumulate=ACCUMULATE, hand_over=True))
    except RuntimeError as error:
        return str(error)


def run(backend):
    """All scenarios in one launch, since starting CUDA takes seconds."""
    torch.cuda.set_device(DEVICE)
    # NCCL refuses two ranks on one GPU, unless it takes them for two hosts.
    os.environ.update(
        NCCL_HOSTID=f"rank{RANK}", NCCL_NET="Socket", NCCL_SOCKET_IFNAME=socket.if_indextoname(1)
    )
    over_tcp(backend)
    scenarios = [
        *((stepping, True, where) for where in ("on the CPU", "pinned", "on the GPU")),
        (stepping, False, "pinned"),
        (balancing,),
        (reporting,),
        *((with_a_collective, where) for where in ("forward", "backward")),
    ]
    return {(scenario.__name__, *arguments): scenario(*arguments) for scenario, *arguments in scenarios}

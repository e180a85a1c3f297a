"""The data, model and loop that the scenarios of `test_steps.py` share.

Nothing depends on a clock. The last rank is slow because it waits, in its first micro-batch of a step, until
the other ranks have done all the rest.
"""

import itertools
import time

import torch
from torch import distributed as dist
from torch import nn
from torch.distributed.algorithms.ddp_comm_hooks.default_hooks import allreduce_hook
from torch.nn.parallel import DistributedDataParallel
from torch.utils.data import TensorDataset

import uep_torch as uep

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


def our_steps(model, loader, start=0):
    for number, step in enumerate(uep.steps(model, loader, accumulate=ACCUMULATE, start=start), start):
        yield with_a_slow_rank(step, SIZE * min(ACCUMULATE, len(loader) - number * ACCUMULATE))


def used(batches, case="BatchNorm", **options):
    """The indices of each step's micro-batches, and the gradient that each step ended with."""
    model, seen, gradients = model_for(case), [], []
    for step in uep.steps(model, batches, accumulate=ACCUMULATE, **{"hand_over": False, **options}):
        seen.append([])
        for x, index in step:
            loss_of(model, x, index).backward()
            seen[-1].append(index.tolist())
            time.sleep(0.003 * SLOW)
        gradients.append(torch.cat([each.grad.to_dense().flatten() for each in model.parameters()]))
        model.zero_grad()
    return seen, torch.stack(gradients)

"""One rank of `test_parallel.py`."""

import copy
import math

import torch
from torch import distributed as dist
from torch import nn
from torch.distributed.fsdp import fully_shard
from torch.distributed.tensor.parallel import ColwiseParallel, RowwiseParallel, parallelize_module

import uep_torch as uep


def run(kind):
    rank, mesh = dist.get_rank(), dist.init_device_mesh("cpu", (2,))
    plain, x = nn.Sequential(nn.Linear(6, 8), nn.Tanh(), nn.Linear(8, 6)), torch.randn(2, 5, 6)
    found = {"wanted": torch.autograd.grad(plain(x).sin().sum() / 2, plain[0].weight)[0]}
    torch.manual_seed(rank)
    wrappers = {
        "ddp": nn.parallel.DistributedDataParallel,
        "fsdp": lambda model: fully_shard(model, mesh=mesh),
        "tensor": lambda model: parallelize_module(
            model, mesh, {"0": ColwiseParallel(), "2": RowwiseParallel()}
        ),
    }
    model = uep.convert(copy.deepcopy(plain))
    parallel = wrappers[kind](model)
    for name, tmax in (("lossless", math.inf), ("lossy", 3), ("lost", 0)):
        uep.convert(parallel, uep.UEPConfig(scheme="uncoded", tmax=tmax)).zero_grad()
        try:
            parallel(x if kind == "tensor" else x[rank]).sin().sum().backward()
        except TypeError as error:
            found[name] = str(error)
        else:
            grad = model[0].weight.grad
            found[name] = grad.clone() if kind == "ddp" else grad.full_tensor()
    return found


def residual_under_fsdp():
    """A sharded layer with no bias, whose output is then changed in place."""
    mesh, x = dist.init_device_mesh("cpu", (2,)), torch.randn(2, 3, 6)
    plain = nn.Sequential(nn.Linear(6, 6), nn.Linear(6, 6, bias=False))
    ours = uep.convert(copy.deepcopy(plain), uep.UEPConfig(scheme="uncoded", tmax=math.inf))
    for model in (plain, ours):
        [fully_shard(layer, mesh=mesh, reshard_after_forward=True) for layer in model]
        out = model[1](h := model[0](x))
        out += h
        out.sin().sum().backward()
    return [model[0].weight.grad.full_tensor() for model in (plain, ours)]


def who_replies():
    """The replies to a layer's product, to `matmul` and to `coded_mean`, under a seed that all ranks have."""
    config, x = uep.UEPConfig(tmax=2), torch.ones(9, 9)
    layer = uep.UEPLinear(9, 9, config=config)
    torch.manual_seed(0)
    with uep.observe() as products:
        uep.matmul(x, x, config)
        uep.coded_mean(layer(x).sum(1), config).backward()
    return [each.reply_times for each in products]

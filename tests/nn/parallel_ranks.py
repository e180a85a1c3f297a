"""One rank of `test_parallel.py`."""

import copy
import math
import sys

import torch
from torch import distributed as dist
from torch import nn
from torch.distributed.fsdp import fully_shard
from torch.distributed.tensor.parallel import ColwiseParallel, RowwiseParallel, parallelize_module

import uep_torch as uep

rank, found = int(sys.argv[1]), {}
dist.init_process_group("gloo", init_method=sys.argv[3], rank=rank, world_size=2)
mesh = dist.init_device_mesh("cpu", (2,))
torch.manual_seed(0)
plain, x = nn.Sequential(nn.Linear(6, 8), nn.Tanh(), nn.Linear(8, 6)), torch.randn(2, 5, 6)
found["wanted"] = torch.autograd.grad(plain(x).sin().sum() / 2, plain[0].weight)[0]
torch.manual_seed(rank)
wrappers = {
    "ddp": nn.parallel.DistributedDataParallel,
    "fsdp": lambda model: fully_shard(model, mesh=mesh),
    "tensor": lambda model: parallelize_module(model, mesh, {"0": ColwiseParallel(), "2": RowwiseParallel()}),
}
for kind, wrap in wrappers.items():
    model = uep.convert(copy.deepcopy(plain))
    parallel = wrap(model)
    for name, tmax in (("lossless", math.inf), ("lossy", 3), ("lost", 0)):
        uep.convert(parallel, uep.UEPConfig(scheme="uncoded", tmax=tmax)).zero_grad()
        try:
            parallel(x if kind == "tensor" else x[rank]).sin().sum().backward()
        except TypeError as error:
            found[kind, name] = str(error)
        else:
            grad = model[0].weight.grad
            found[kind, name] = grad.clone() if kind == "ddp" else grad.full_tensor()
torch.save(found, f"rank{rank}.pt")
dist.destroy_process_group()

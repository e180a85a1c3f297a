"""One rank of `test_ranks.py`. Time is fake, and the last rank is the slow one."""

import contextlib
import copy
import gc
import os
import sys
import threading
import warnings

import torch
from fake_clock import Clock
from torch import distributed as dist
from torch import nn
from torch.distributed.fsdp import fully_shard
from torch.nn.parallel import DistributedDataParallel

import uep_torch as uep
from uep_torch.pacing import peers

rank, size, found, clock = int(sys.argv[1]), int(sys.argv[2]), {}, Clock(setattr)
dist.init_process_group("gloo", init_method=sys.argv[3], rank=rank, world_size=size)
slow, real_post, peers.INTERVAL = rank == size - 1, peers.Peers.post, 0


def post_and_wait(self, seconds):
    """So that what a rank has heard depends on no real timing."""
    real_post(self, seconds)
    for thread in self._thread:
        thread.join()


peers.Peers.post = post_and_wait
torch.manual_seed(rank)
x = torch.randn(12, 4, dtype=torch.float64)


def step(model, slowness=1.0):
    clock.slowness = slowness if slow else 1.0
    model(x).sin().sum().backward()
    grads = torch.cat([parameter.grad.flatten() for parameter in model.parameters()])
    model.zero_grad()
    return grads


def paced(*, before_wrapping=False):
    model = clock.model(nn.Dropout())
    pace = uep.keep_pace(model) if before_wrapping else None
    wrapped = DistributedDataParallel(model)
    pace = pace or uep.keep_pace(wrapped)
    for _ in range(5):
        step(wrapped)
    return wrapped, pace


def in_a_loop():
    threads = threading.active_count()
    model, pace = paced()
    plain = DistributedDataParallel(copy.deepcopy(model.module))
    step(plain)  # DDP lays its buckets out anew after one step, which changes the order of its sums
    found["steps"] = []
    for slowness in [1, 1.4, 1] + [1.4] * 12 + [1] * 2:
        grads = []
        for each in (model, plain):
            torch.manual_seed(rank)
            grads.append(step(each, slowness))
        found["steps"].append((pace.share, *grads))

    for last in (False, False, True):
        with contextlib.nullcontext() if last else model.no_sync():
            found["accumulated"] = step(model, 1.4), pace.share
    (model(x) + model(x)).sum().backward()
    if rank == 0:
        with torch.no_grad():
            for _ in range(30):
                model.module.eval()(x)
        model.train()
    found["after evaluation"] = step(model, 1.4), pace.share
    with model.join():
        found["joined"] = [(step(model, 1.4), pace.share)[1] for _ in range(2 * peers.STALE if slow else 2)]
    pace.remove()
    found["threads left"] = threading.active_count() - threads
    try:
        uep.keep_pace(fully_shard(nn.Linear(2, 2), mesh=dist.init_device_mesh("cpu", (size,))))
    except ValueError as error:
        found["fsdp"] = str(error)


def with_a_collective_in_the_forward_pass():
    model, pace = paced()
    with (
        model.module[1].register_forward_hook(lambda *_: dist.barrier()),
        warnings.catch_warnings(record=True, action="always") as warned,
    ):
        step(model, 1.4)
    found["collective"] = pace.share, str(warned[0].message), (step(model, 1.4), pace.share)[1]
    pace.remove()


def compiled():
    inner = torch.compile(nn.Sequential(nn.Linear(4, 6), nn.Linear(6, 3)).double(), backend="aot_eager")
    model = DistributedDataParallel(inner)
    pace = uep.keep_pace(model)
    inner.register_forward_pre_hook(clock.tick)
    found["compiled"] = [(step(model, slowness), pace.share) for slowness in [1] * 5 + [1.4]][-1]
    pace.remove()


def in_frameworks():
    import lightning
    import transformers

    os.environ.update(RANK=str(rank), LOCAL_RANK=str(rank), WORLD_SIZE=str(size), LOCAL_WORLD_SIZE=str(size))
    os.environ.update(MASTER_ADDR="127.0.0.1", MASTER_PORT="0")  # unused, since the group is joined
    clock.slowness = 1.5 if slow else 1.0
    config = transformers.GPT2Config(n_layer=1, n_head=1, n_embd=8, n_positions=8, vocab_size=9)
    model = transformers.GPT2LMHeadModel(config)
    model.lm_head.register_forward_hook(clock.tick)
    pace = uep.keep_pace(model)
    options = {"use_cpu": True, "max_steps": 8, "save_strategy": "no", "report_to": [], "disable_tqdm": True}
    arguments = transformers.TrainingArguments(f"out{rank}", ddp_backend="gloo", **options)
    data = [{"input_ids": tokens, "labels": tokens} for tokens in torch.randint(9, (128, 6))]
    transformers.Trainer(model, arguments, train_dataset=data).train()
    found["Trainer"] = model.transformer.h[0].mlp.c_fc.weight.detach(), pace.share

    class Module(lightning.LightningModule):
        def __init__(self):
            super().__init__()
            self.net = clock.model()

        def forward(self, batch):
            return self.net(batch)

        def training_step(self, batch):
            return self(batch).sin().sum()

        def configure_optimizers(self):
            return torch.optim.SGD(self.parameters())

    pace, batches = uep.keep_pace(module := Module()), torch.utils.data.DataLoader(x.repeat(16, 1), 12)
    quiet = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
    lightning.Trainer(accelerator="cpu", devices=size, strategy="ddp", max_steps=8, **quiet).fit(
        module, batches
    )
    found["Lightning"] = module.net[0].weight.detach(), pace.share


def after_the_others_exit():
    model, pace = paced(before_wrapping=True)
    if slow:
        found["alone"] = [(step(model.module, 1.4), pace.share)[1] for _ in range(2 * peers.STALE)]


warnings.simplefilter("ignore")
in_a_loop()
with_a_collective_in_the_forward_pass()
if size == 2:
    compiled()
    in_frameworks()
after_the_others_exit()
torch.save(found, f"rank{rank}.pt")
gc.collect()  # gloo may abort at exit if a wrapper still holds the group
dist.destroy_process_group()

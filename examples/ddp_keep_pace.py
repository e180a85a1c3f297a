"""Find a slow rank, and rebalance: `torchrun --standalone --nproc-per-node 2 examples/ddp_keep_pace.py`.

The last rank repeats part of its work, as if it had an older device. It runs on CPUs, or on any GPUs.
Ranks that share one GPU only take time from each other, so there balancing gains nothing.
"""

import argparse
import os
import time

import torch
from torch import Tensor, distributed, nn
from torch.nn.parallel import DistributedDataParallel
from torch.utils.data import DataLoader, DistributedSampler

import uep_torch as uep

BATCH, FEATURES = 32, 16


class Network(nn.Module):
    def __init__(self, width: int, repeats: int) -> None:
        super().__init__()
        hidden = [layer for _ in range(4) for layer in (nn.Linear(width, width), nn.GELU())]
        self.layers = nn.Sequential(nn.Linear(FEATURES, width), *hidden, nn.Linear(width, 1))
        self.repeats = repeats

    def forward(self, x: Tensor) -> Tensor:
        return torch.stack([self.layers(x) for _ in range(self.repeats)]).mean(0)


def train(model: nn.Module, loader: DataLoader, device: torch.device) -> float:
    """One epoch of an ordinary loop. It returns the mean seconds of a step."""
    optimizer, start = torch.optim.SGD(model.parameters(), 0.01), time.perf_counter()
    for batch in loader:
        x = batch.to(device)
        loss = (model(x) - x[..., :1].abs()).square().mean()
        loss.backward()
        optimizer.step()
        optimizer.zero_grad()
    loss.item()  # waits for a GPU
    return (time.perf_counter() - start) / len(loader)


def main(arguments: argparse.Namespace) -> None:
    gpus = torch.cuda.device_count()
    device = torch.device(f"cuda:{int(os.environ['LOCAL_RANK']) % gpus}" if gpus else "cpu")
    if gpus:
        torch.cuda.set_device(device)
    # NCCL needs a GPU for each rank. With fewer, ranks share them through gloo.
    distributed.init_process_group("nccl" if gpus >= int(os.environ["LOCAL_WORLD_SIZE"]) else "gloo")
    rank, ranks = distributed.get_rank(), distributed.get_world_size()
    # On a GPU a step is 3 TFLOP, which is long enough for its compute to outweigh the launches.
    width, tokens = (arguments.width or 2048, 1024) if gpus else (arguments.width or 256, 32)
    torch.manual_seed(0)
    data = torch.randn(arguments.steps * BATCH * ranks, tokens, FEATURES)
    loader: DataLoader = DataLoader(data, BATCH, sampler=DistributedSampler(data))  # type: ignore[arg-type]
    model = DistributedDataParallel(Network(width, repeats=2 if rank == ranks - 1 else 1).to(device))

    pace = uep.keep_pace(model)
    for name, batches in (("plain DDP", loader), ("balanced", pace.balance(loader, loss="mean"))):
        seconds = train(model, batches, device)
        if rank == 0:
            print(f"{name}: {seconds:.3f} s a step\n{pace.report()}\n")
    distributed.barrier()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=40, help="in each of the two epochs (default: 40)")
    parser.add_argument("--width", type=int, help="of the network (default: 256 on a CPU, 2048 on a GPU)")
    if "LOCAL_RANK" not in os.environ:
        parser.error("start it with: torchrun --standalone --nproc-per-node 2 examples/ddp_keep_pace.py")
    main(parser.parse_args())
    distributed.destroy_process_group()

"""DDP with `keep_pace`: `torchrun --standalone --nproc-per-node 2 examples/ddp_keep_pace.py`.

For steps 20 to 39 the last rank gets longer sequences, so it runs late. Watch its share fall and come back.
"""

import os

import torch
from torch import distributed, nn
from torch.nn.parallel import DistributedDataParallel
from torch.utils.tensorboard import SummaryWriter

import uep_torch as uep

if __name__ == "__main__":
    device = torch.device(f"cuda:{os.environ['LOCAL_RANK']}" if torch.cuda.is_available() else "cpu")
    distributed.init_process_group("gloo" if device.type == "cpu" else "nccl")
    rank, last = distributed.get_rank(), distributed.get_world_size() - 1
    torch.manual_seed(rank)
    layers = [layer for _ in range(4) for layer in (nn.Linear(512, 512), nn.GELU())]
    model = DistributedDataParallel(nn.Sequential(*layers, nn.Linear(512, 1)).to(device))
    optimizer = torch.optim.AdamW(model.parameters())

    pace = uep.keep_pace(model)  # the only line that differs from plain DDP

    with SummaryWriter(f"runs/keep-pace/rank{rank}") as writer:
        for step in range(60):
            x = torch.randn(16, 96 if rank == last and 20 <= step < 40 else 64, 512, device=device)
            optimizer.zero_grad()
            loss = (model(x) - x[..., :1].abs()).square().mean()
            with uep.log_to_tensorboard(writer, model.module, step):  # optional
                loss.backward()
            optimizer.step()
            if rank == last and step % 5 == 4:
                print(f"step {step}  slowness {pace.slowness:.2f}  share {pace.share:.2f}")
    distributed.destroy_process_group()

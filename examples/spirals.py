"""Your own model in the commands: telling three spirals apart. It needs no download.

uep compare spirals --plugin examples/spirals.py --schemes exact uncoded ew --tmax 1
"""

import torch
from torch import nn
from torch.utils.data import Dataset, TensorDataset

import uep_torch as uep


def model() -> nn.Module:
    return nn.Sequential(nn.Linear(2, 64), nn.ReLU(), nn.Linear(64, 64), nn.ReLU(), nn.Linear(64, 3))


def points(count: int) -> Dataset:
    arms, radii = torch.randint(3, (count,)), torch.rand(count) + 0.1
    angles = 2 * torch.pi * (arms / 3 + radii) + 0.2 * torch.randn(count)
    return TensorDataset(radii[:, None] * torch.stack([angles.cos(), angles.sin()], 1), arms)


def data() -> tuple[Dataset, Dataset]:
    return points(12_800), points(1000)


uep.register_task("spirals", model=model, data=data, optimizer=torch.optim.Adam)

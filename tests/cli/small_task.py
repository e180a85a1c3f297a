"""A small task of a user's, and the reading of its results."""

import csv
import json
from pathlib import Path

import torch
import torch.nn.functional as F
from torch import nn
from torch.utils.data import TensorDataset

import uep_torch as uep

Y = torch.arange(640) % 4
X = 5 * torch.eye(4)[Y] + torch.arange(2560).square().sin().view(640, 4)
TRAIN, COMPARE = "train own --scheme exact --lr 0.1 --run-dir run", "compare own --lr 0.1 --epochs 1 --jobs 1"


def register(x=X, y=Y, **arguments):
    usual = {"model": lambda: nn.Linear(4, 4), "data": lambda: (TensorDataset(x, y), TensorDataset(x, y))}
    uep.register_task("own", **{**usual, **arguments})


def summary(folder="run"):
    return json.loads(Path(folder, "summary.json").read_text())


def table(path):
    return list(csv.DictReader(Path(path).read_text().splitlines()))


def cross_entropy(output, target):
    return F.cross_entropy(output, target, reduction="none")

"""The user's code behind this release's stored runs and pickles."""

from typing import ClassVar

import torch
from torch import nn
from torch.utils.data import TensorDataset

import uep_torch as uep


class Fractional(uep.Scheme):
    """A gradient code that assigns its workers, with an option. Its name is a likely one for a built-in."""

    gradient_code, assigns_workers, fixed_partition = True, True, "cxr"
    default_options: ClassVar = {"factor": 1.0}

    @classmethod
    def default_workers(cls, blocks):
        return blocks

    def encode(self, a, b, plan):
        pairs = zip(a.tensor_split(self.workers, 1), b.tensor_split(self.workers), strict=True)
        return [(left / p, right) for (left, right), p in zip(pairs, self.reply_chances, strict=True)], None

    def enough(self, replied, plan):
        return len(replied) == self.workers

    def share(self, replied, plan):
        return len(replied) / self.workers

    def decode(self, replies, state):
        return self.options["factor"] * sum(replies.values())


def matrix(rows, columns):
    return torch.arange(rows * columns, dtype=torch.float64).square().sin().view(rows, columns)


def network():
    model = nn.Sequential(nn.Linear(9, 18), nn.Tanh(), nn.Linear(18, 4)).double()
    with torch.no_grad():
        for parameter in model.parameters():
            parameter.copy_(matrix(1, parameter.numel()).view_as(parameter) / 3)
    return model


def data():
    x = matrix(800, 9)
    pairs = x, x[:, :4].cumsum(1)
    return TensorDataset(*(each[:640] for each in pairs)), TensorDataset(*(each[640:] for each in pairs))


def register():
    uep.register_scheme("fractional", Fractional)
    uep.register_task(
        "Sums",
        model=network,
        data=data,
        loss=lambda output, target: (output - target).square().mean(1),
        optimizer=torch.optim.Adam,
    )


register()

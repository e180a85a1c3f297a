"""The user's code behind this release's stored runs and pickles."""

import numpy as np
import torch
from torch import nn
from torch.utils.data import TensorDataset

import uep_torch as uep


class Feedback(uep.Policy):
    """Half of a weight gradient's error joins the next one."""

    def __init__(self):
        self.error, self.calls = 0.0, 0

    def product(self, a, b, config):
        sent, self.calls = self.multiply(a, b, config), self.calls + 1
        if self.kind == "input_grad":
            return sent
        result, self.error = sent + self.error / 2, a @ b - sent
        return result


class Pairs(uep.GradientCode):
    def matrix(self, rng):
        return np.eye(self.workers // 2).repeat(2, axis=0) * rng.uniform(1, 2, (self.workers, 1))


class Tempered(nn.Module):
    """A loss with a parameter, which this release neither trained nor saved."""

    def __init__(self):
        super().__init__()
        self.scale = nn.Parameter(torch.ones((), dtype=torch.float64))

    def forward(self, output, target):
        return nn.functional.cross_entropy(self.scale * output, target, reduction="none")


def data():
    x = torch.arange(900 * 9, dtype=torch.float64).square().sin().view(900, 9)
    y = x[:, :4].argmax(1)
    return TensorDataset(x[:740], y[:740]), TensorDataset(x[740:], y[740:])


def model():
    return nn.Sequential(nn.Linear(9, 18), nn.Tanh(), nn.Linear(18, 4)).double()


uep.register_policy("feedback", Feedback)
uep.register_scheme("pairs", Pairs)
uep.register_task("largest", model=model, data=data, loss=Tempered(), optimizer=torch.optim.Adam)

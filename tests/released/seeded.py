"""Seeded results of every scheme, in float64. `v5/seeded.json.xz` has what commit 759c8ba gave."""

import math

import torch
from torch import nn

import uep_torch as uep
from tests.released.networks import facts, filled, image_loss, matrix, row_losses

SCHEMES = (
    "exact", "uncoded", "repetition", "mds", "now", "ew", "matdot", "weighted", "importance", "cyclic",
    "fractional",
)  # fmt: skip
VARIANTS = {
    "deadline": {"tmax": 3},
    "short": {"tmax": 1, "norm": "l2", "grad_threshold": 0.01, "value_threshold": 0.05},
    "patient": {"tmax": math.inf, "slowdowns": (3, math.inf)},
    "cxr": {"tmax": 3, "partition": "cxr", "class_shares": (0.2, 0.3, 0.5)},
    "unranked": {"tmax": 3, "norm": "none", "rescale": True},
    "rescaled": {"tmax": 3, "partition": "cxr", "rescale": True},
    "quorum": {"quorum": 8, "backend": "coded"},
    "factored": {"tmax": 5, "encoding": "factored"},
    "sampled": {"tmax": 2, "sample": 0.5, "charge_work": True, "overhead": 0.25},
    "traced": {"tmax": 3, "latency": uep.Trace(matrix(4, 2070).abs() * 4)},  # it fills every scheme's groups
}


def fingerprint(tensor):
    """Two numbers that change with any entry, and with its place."""
    values = tensor.flatten()
    return [float(values.norm()), float(values @ matrix(1, len(values) + 1)[0, 1:])]


def of_matmul(config):
    return [uep.matmul(matrix(12, 20), matrix(20, 7), config) for _ in range(2)]


def of_dense_layers(config):
    model = uep.convert(filled(nn.Sequential(nn.Linear(9, 18), nn.Tanh(), nn.Linear(18, 4))), config)
    return torch.autograd.grad(row_losses(model).mean(), [model[0].weight, model[2].weight])


def of_convolutions(config):
    model = filled(nn.Sequential(nn.Conv2d(1, 4, 2, padding=1), nn.Tanh(), nn.Conv2d(4, 5, 2)))
    uep.convert(model, config, convolutions=True)
    return torch.autograd.grad(image_loss(model), [model[0].weight, model[2].weight])


def of_coded_mean(config):
    losses = matrix(1, 37)[0, 1:].abs().requires_grad_()
    return torch.autograd.grad(uep.coded_mean(losses, config, importance=losses), losses)


def results(scheme):
    found = {}
    for name, fields in VARIANTS.items():
        for route in (of_matmul, of_dense_layers, of_convolutions, of_coded_mean):
            torch.manual_seed(0)
            try:
                with uep.observe() as seen:
                    tensors = route(uep.UEPConfig(scheme=scheme, **fields))
            except ValueError:
                found[f"{name}, {route.__name__}"] = "refused"
            else:
                about = facts(seen, "kind replies needed blocks sampled recovered time")
                found[f"{name}, {route.__name__}"] = [about, [*map(fingerprint, tensors)]]
    return found

"""A program written against the first release. It uses every public name, and must never be edited.

`python program.py` prints what `expected.json` holds.
"""

import dataclasses
import json
import math
import tempfile
from pathlib import Path

import numpy as np
import torch
from torch import nn

import uep_torch as uep
from uep_torch.coding import Scheme
from uep_torch.coding.decoder import System
from uep_torch.registry import SCHEMES

NAMES = ("exact", "uncoded", "repetition", "mds", "now", "ew", "weighted")
VARIANTS = {
    "default": {},
    "cxr": {"partition": "cxr", "tmax": 3, "class_shares": (0.2, 0.3, 0.5), "norm": "l2", "rescale": True},
    "factored": {"encoding": "factored", "tmax": math.inf, "backend": "coded", "device": "cpu"},
    "charged": {"charge_work": True, "tmax": 6, "latency": uep.ShiftedExponential(shift=0.5, rate=1)},
    "uneven": {"slowdowns": (4, 4, math.inf), "tmax": 4, "latency": uep.Pareto(scale=1, index=2)},
    "measured": {"latency": uep.Empirical([0.8, 1.1, 1.1, 4.0, math.inf]), "tmax": 1.5, "rescale": True},
    "small": {
        "grid": (2, 2), "class_sizes": (1, 3), "window_probs": (0.4, 0.6), "omega": 2, "tmax": 1,
        "latency": uep.Exponential(rate=1), "grad_threshold": 0.01, "value_threshold": 0.01,
    },
}  # fmt: skip


class FirstBlock(Scheme):
    has_classes = True

    def make_windows(self):
        return np.eye(1, self.blocks, dtype=bool), np.ones(1)

    def systems(self, plan, replies):
        return [System(replies, [0])] if replies else []

    def recovery_table(self, window_probs):
        return None


def matrix(rows, columns):
    return torch.arange(rows * columns, dtype=torch.float64).square().sin().view(rows, columns)


def facts(products):
    return [[p.kind, p.workers, p.replies, list(p.blocks), p.recovered, p.time, p.error] for p in products]


def products():
    found, a, b = {}, matrix(12, 20), matrix(20, 7)
    for scheme in (*NAMES, "first"):
        for name, fields in VARIANTS.items():
            if scheme == "first" and name == "factored":
                continue
            torch.manual_seed(0)
            with uep.observe(error=True) as seen:
                config = uep.UEPConfig(scheme=scheme, **fields)
                for _ in range(3):
                    uep.matmul(a, b, config)
            found[f"{scheme}, {name}"] = facts(seen)
    return found


def layers():
    config, last = uep.UEPConfig(scheme="now", tmax=3, workers=20), uep.UEPConfig(scheme="uncoded", tmax=2)
    model = nn.Sequential(
        uep.UEPConv2d(1, 2, 3, stride=2, padding=1, config=config, weight_grad_config=last),
        nn.Conv2d(2, 2, 1),
        nn.Flatten(),
        nn.Linear(18, 9),
        nn.Linear(9, 9),
        uep.UEPLinear(9, 4, bias=False, config=config, weight_grad_config=last),
    ).double()
    uep.convert(model, config, filter=lambda layer, name: name != "4", convolutions=True)
    uep.convert(model, dataclasses.replace(config, scheme="ew"), lambda layer, name: name in "35")
    model[3].config, model[3].weight_grad_config = last, config
    with torch.no_grad():
        for parameter in model.parameters():
            parameter.copy_(matrix(1, parameter.numel()).view_as(parameter))
    torch.manual_seed(0)
    with uep.observe(error=True) as seen:
        model(matrix(4, 36).view(4, 1, 6, 6)).sin().sum().backward()
    return {
        "products": facts(seen),
        "layers": [list(model).index(product.layer) for product in seen],
        "types": [type(layer).__name__ for layer in model],
        "gradients": [float(parameter.grad.norm()) for parameter in model.parameters()],
        "next draw": float(torch.rand(())),
    }


def analysis():
    config = uep.UEPConfig(partition="cxr", tmax=1)
    energies = uep.analysis.class_energies(matrix(12, 20), matrix(20, 7), config)
    first = uep.UEPConfig(scheme="first")
    return {
        "energies": energies.tolist(),
        "by count": uep.analysis.decoding_probabilities(config, received=6).tolist(),
        "by deadline": uep.analysis.decoding_probabilities(config, deadline=2).tolist(),
        "estimated": uep.analysis.decoding_probabilities(first).tolist(),
        "loss": uep.analysis.expected_loss(config, energies, received=4),
        "bound": uep.analysis.loss_bound(config, energies, deadline=3),
        "windows": [round(p, 2) for p in uep.analysis.optimal_window_probs(config, energies)],
        "deadline": uep.analysis.shortest_deadline(config, energies, target=0.5),
    }


def times():
    with tempfile.TemporaryDirectory() as folder:
        uep.Empirical([0.5, 2, math.inf]).save(Path(folder, "times.csv"))
        return list(uep.Empirical.from_file(Path(folder, "times.csv"), column="seconds").times)


def cluster():
    from distributed import Client

    local = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": None}
    a, b = matrix(12, 20), matrix(20, 7)
    with Client(n_workers=2, threads_per_worker=1, processes=False, **local) as client:
        backend = uep.DaskBackend(client, inject_delays=True, timeout=30.0)
        latency = uep.Empirical([0, 0, math.inf])
        config = uep.UEPConfig(scheme="uncoded", tmax=math.inf, latency=latency, backend=backend)
        torch.manual_seed(0)
        with uep.observe(error=True) as seen:
            uep.matmul(a, b, config)
        measured = backend.measure(a, b, config, None, products=2, give_up=30.0)
    return [list(seen[0].blocks), seen[0].error, [time == math.inf for time in measured.times]]


def main():
    SCHEMES["first"] = FirstBlock
    try:
        return {part.__name__: part() for part in (products, layers, analysis, times, cluster)}
    finally:
        del SCHEMES["first"]


if __name__ == "__main__":
    print(json.dumps(main()))

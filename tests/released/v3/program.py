"""A program written against the third release. It uses every name that it added, and must never be edited.

`python program.py` prints what `expected.json` holds.
"""

import json
import math
import multiprocessing
import os
import socket
import tempfile
import warnings
from typing import ClassVar

import numpy as np
import torch
from torch import distributed, nn
from torch.utils.data import DataLoader, DistributedSampler

import uep_torch as uep


class Cyclic(uep.Scheme):
    """Complex tasks on the grid's bands of rows, with an option. A later built-in scheme took its name."""

    default_options: ClassVar = {"factor": 1.0}

    @classmethod
    def check_options(cls, options):
        if options["factor"] <= 0:
            raise ValueError("factor must be positive")

    def code(self):
        return np.vander(np.exp(2j * np.pi * np.arange(self.workers) / self.workers), self.grid[0])

    def encode(self, a, b, plan):
        mix, count = self.constant(self.code(), a), self.grid[0]
        bands = nn.functional.pad(a, (0, 0, 0, -len(a) % count)).unflatten(0, (count, -1)).to(mix.dtype)
        return [(each, b.to(mix.dtype)) for each in torch.tensordot(mix, bands, 1)], len(a)

    def enough(self, replied, plan):
        return plan.well_conditioned(self.code()[replied])

    def decode(self, replies, state):
        stacked = torch.stack([*replies.values()])
        inverse = self.constant(np.linalg.pinv(self.code()[list(replies)]), stacked)
        return self.options["factor"] * torch.tensordot(inverse, stacked, 1).flatten(0, 1)[:state]


class FirstOrAll(uep.BlockCode):
    has_classes = True

    def make_windows(self):
        first, everything = np.arange(self.blocks) == 0, np.ones(self.blocks, dtype=bool)
        return np.stack([first, everything]), np.array([0.5, 0.5])


class Doubles(uep.BlockCode):
    """Fixed tasks, each of one block times two. It overrides every method that `BlockCode` adds."""

    draws_windows = False

    def make_windows(self):
        return np.eye(self.blocks, dtype=bool), np.ones(self.blocks) / self.blocks

    def assign(self, draws):
        return [task % self.blocks for task in range(len(draws))]

    def coefficients(self, seed, windows):
        return 2.0 * self.windows[windows]

    def systems(self, plan, replies):
        return [(replies, sorted({plan.windows[each] for each in replies}))] if replies else []

    def recovery_table(self, window_probs):
        return None


SCHEMES = {"cyclic": Cyclic, "first-or-all": FirstOrAll, "doubles": Doubles}


def matrix(rows, columns):
    return torch.arange(rows * columns, dtype=torch.float64).square().sin().view(rows, columns)


def facts(products):
    return [[p.kind, p.replies, p.needed, p.sampled, p.recovered, p.time, p.error] for p in products]


def network():
    model = nn.Sequential(nn.Conv2d(1, 2, 3, padding=1), nn.Flatten(), nn.Linear(18, 9), nn.Tanh())
    model.append(nn.Linear(9, 4)).double()
    with torch.no_grad():
        for parameter in model.parameters():
            parameter.copy_(matrix(1, parameter.numel()).view_as(parameter) / 3)
    return model


def loss_of(model):
    return model(matrix(20, 9).view(20, 1, 3, 3)).sin().sum()


def products():
    found, a, b = {}, matrix(12, 20), matrix(20, 7)
    variants = {
        "sampled": {"sample": 0.5, "tmax": math.inf},
        "charged": {"sample": 0.25, "charge_work": True, "tmax": 1, "slowdowns": (2,)},
        "coded": {"quorum": 9, "backend": "coded"},
    }
    for scheme in ("exact", "mds", "ew", "importance", *SCHEMES):
        for name, fields in variants.items():
            options = {"factor": 0.5} if scheme == "cyclic" else {}
            config = uep.UEPConfig(scheme=scheme, options=options, **fields)
            torch.manual_seed(0)
            with uep.observe(error=True) as seen:
                uep.matmul(a, b, config)
            by_deadline = uep.analysis.measured_loss(a, b, config, deadline=[0.5, 4], trials=3).tolist()
            by_count = uep.analysis.measured_loss(a, b, config, received=5, trials=3)
            found[f"{scheme}, {name}"] = [facts(seen), by_deadline, by_count]
    return found


def layers():
    model, sampled = network(), uep.UEPConfig(scheme="exact", sample=1 / 4)
    uep.convert(model, sampled, convolutions=True)
    torch.manual_seed(0)
    with uep.observe(error=True) as seen:
        loss_of(model).backward()
    rows = uep.audit(model, lambda: loss_of(model))
    assert isinstance(rows, uep.Audit) and isinstance(rows[0], uep.AuditRow)
    gradients = [float(each.grad.norm()) for each in model.parameters()]
    return [facts(seen), gradients, [[row.name, row.sampled, row.error] for row in rows]]


def one_rank():
    model, data = network(), matrix(24, 9).view(24, 1, 3, 3)
    pace = uep.keep_pace(model, least_share=1)
    loader = DataLoader(data, 8, sampler=DistributedSampler(data, num_replicas=1, rank=0))
    sizes = []
    for x in pace.balance(loader, lengths=range(1, 25), most=12, loss="global"):
        model(x).sum().backward()
        sizes.append(len(x))
    report = pace.report()
    assert isinstance(pace, uep.Pace) and isinstance(report, uep.PaceReport) and report.diagnosis
    row = report.rows[0]
    assert all(row[name] >= 0 for name in ("data", "forward", "backward", "optimizer", "waiting"))
    return [sizes, row["rank"], row["batch"], row["share"], report.slowest, report.cause]


def one_of_two_ranks(rank, store, results):
    """`most` and `lengths` make the batches uneven from the first step, whatever the clock says."""
    os.environ["GLOO_SOCKET_IFNAME"] = socket.if_indextoname(1)
    torch.set_num_threads(1)
    distributed.init_process_group("gloo", init_method=store, rank=rank, world_size=2)
    found, data = {}, matrix(44, 9).view(44, 1, 3, 3)
    for name, options in {"most": {"most": (3, 9)[rank]}, "lengths": {"lengths": range(1, 45)}}.items():
        model = nn.parallel.DistributedDataParallel(network())
        optimizer, pace = torch.optim.SGD(model.parameters(), 0.1), uep.keep_pace(model, least_share=1)
        loader = pace.balance(DataLoader(data, 6, sampler=DistributedSampler(data)), **options)
        for epoch in range(2):
            loader.set_epoch(epoch)
            for x in loader:
                model(x.clone()).sin().mean().backward()
                optimizer.step()
                optimizer.zero_grad()
        found[name] = [float(each.detach().norm()) for each in model.parameters()]
        pace.remove()
    if rank == 0:
        results.put(found)
    distributed.barrier()
    os._exit(0)


def two_ranks():
    context = multiprocessing.get_context("fork")
    with tempfile.TemporaryDirectory() as folder:
        results, store = context.SimpleQueue(), f"file://{folder}/store"
        ranks = [
            context.Process(target=one_of_two_ranks, args=(r, store, results), daemon=True) for r in (0, 1)
        ]
        for rank in ranks:
            rank.start()
        for rank in ranks:
            rank.join(120)
    assert [rank.exitcode for rank in ranks] == [0, 0]
    return results.get()


def register():
    for name, scheme in SCHEMES.items():
        uep.register_scheme(name, scheme)


def main():
    register()
    with warnings.catch_warnings(action="ignore"):
        return {part.__name__: part() for part in (two_ranks, products, layers, one_rank)}


if __name__ == "__main__":
    print(json.dumps(main()))

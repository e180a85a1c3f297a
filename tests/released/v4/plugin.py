"""A program written against the fourth release. It uses every name that it added, and must never be edited.

`python program.py` prints what `expected.json` holds.
"""

import json
import math
import multiprocessing
import os
import socket
import tempfile
import warnings
from pathlib import Path
from typing import ClassVar

import numpy as np
import torch
from torch import distributed, nn
from torch.utils.data import DataLoader, DistributedSampler, TensorDataset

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


def trace():
    times = np.arange(5 * 40).reshape(5, 40) ** 2 % 37 / 8 + 0.125
    times[1, 3] = math.inf
    return uep.Trace(times)


def facts(products):
    return [[p.kind, p.replies, p.needed, p.sampled, p.recovered, p.time, p.error] for p in products]


def network():
    model = nn.Sequential(nn.Linear(9, 18), nn.Tanh(), nn.Linear(18, 4)).double()
    with torch.no_grad():
        for parameter in model.parameters():
            parameter.copy_(matrix(1, parameter.numel()).view_as(parameter) / 3)
    return model


def losses_of(model):
    return model(matrix(36, 9)).sin().square().sum(1)


def norms(tensors):
    return [float(each.detach().norm()) for each in tensors]


def traces():
    found = {}
    with tempfile.TemporaryDirectory() as folder:
        for name in ("times.csv", "times.npy"):
            trace().save(Path(folder, name))
            assert uep.Trace.from_file(Path(folder, name)) == trace()
        assert uep.Trace.from_file(Path(folder, "times.csv"), column="seconds").times == trace().times
    variants = {"plain": {}, "charged": {"charge_work": True, "overhead": 0.25, "sample": 0.5}}
    for scheme in ("uncoded", "mds", "ew", "importance", "fractional"):
        for name, fields in variants.items():
            config = uep.UEPConfig(scheme=scheme, latency=trace(), tmax=3, **fields)
            model = uep.convert(network(), config)
            torch.manual_seed(0)
            with uep.observe(error=True) as seen:
                losses_of(model).mean().backward()
                with uep.at_step(6):
                    losses_of(model).mean().backward()
            found[f"{scheme}, {name}"] = [facts(seen), norms(each.grad for each in model.parameters())]
    return found


def gradient_codes():
    found = {}
    configs = {
        **{scheme: {"scheme": scheme} for scheme in ("exact", "repetition", "ew", "weighted", "importance")},
        "ignoring": {"scheme": "uncoded", "rescale": True},
        "sampled": {"scheme": "mds", "sample": 0.5, "backend": "coded"},
        "own": {"scheme": "fractional", "options": {"factor": 0.5}, "slowdowns": (4, 4)},
    }
    for name, fields in configs.items():
        model = network()
        losses = losses_of(model)
        torch.manual_seed(0)
        with uep.observe(error=True) as seen:
            mean = uep.coded_mean(losses, uep.UEPConfig(tmax=4, **fields), importance=losses.detach())
            mean.backward()
        found[name] = [facts(seen), mean.item(), norms(each.grad for each in model.parameters())]
    return found


def cyclic():
    """Only what the scheme promises: the whole gradient, from all workers but the stragglers."""
    fields = {"options": {"stragglers": 2}, "class_sizes": (12,), "partition": "cxr", "quorum": 10}
    model, config = network(), uep.UEPConfig(scheme="cyclic", **fields)
    with uep.observe() as seen:
        uep.coded_mean(losses_of(model), config).backward()
        product = uep.matmul(matrix(3, 24), matrix(24, 2), config)
    counts = [[each.workers, each.replies, each.recovered] for each in seen]
    return [counts, norms([product, *(each.grad for each in model.parameters())])]


def train(model, batches, **options):
    optimizer = torch.optim.SGD(model.parameters(), 0.1)
    for step in uep.steps(model, batches, accumulate=3, **options):
        for batch in step:
            (model(batch).sin().mean() / 3).backward()
        optimizer.step()
        optimizer.zero_grad()
    return norms(model.parameters())


def one_rank():
    batches = matrix(28, 9).split(4)
    return [train(network(), batches), [len(list(step)) for step in uep.steps(None, batches, accumulate=3)]]


def one_of_two_ranks(rank, store, results):
    os.environ["GLOO_SOCKET_IFNAME"] = socket.if_indextoname(1)
    torch.set_num_threads(1)
    distributed.init_process_group("gloo", init_method=store, rank=rank, world_size=2)
    data = matrix(72, 9)
    loader = DataLoader(data, 4, sampler=DistributedSampler(data))
    found = [train(nn.parallel.DistributedDataParallel(network()), loader, start=start) for start in (0, 1)]
    count = len(uep.steps(None, loader, accumulate=3))
    if rank == 0:
        results.put([found, count])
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


def main():
    with warnings.catch_warnings(action="ignore"):
        return {part.__name__: part() for part in (two_ranks, traces, gradient_codes, cyclic, one_rank)}


register()  # so that this file is a plugin too
if __name__ == "__main__":
    print(json.dumps(main()))

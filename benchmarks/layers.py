"""Backward passes of convolutions and odd layers, over the plain layer's: `python -m benchmarks.layers`."""

from __future__ import annotations

import argparse
import copy
import functools
import math
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import nn

import uep_torch as uep
from benchmarks.speed import ratios
from uep_torch.experiments import models, report


class Case(NamedTuple):
    make: Callable[[], nn.Module]
    shape: tuple[int, ...]
    dtype: torch.dtype = torch.float32


def _conv(channels: int, groups: int = 1) -> Callable[[], nn.Module]:
    return functools.partial(nn.Conv2d, channels, channels, 3, padding=1, groups=groups)


CASES = {
    "conv 32→32, on 64×32×32×32": Case(_conv(32), (64, 32, 32, 32)),
    "conv 256→256, on 32×256×8×8": Case(_conv(256), (32, 256, 8, 8)),
    "depthwise 96, on 16×96×16×16": Case(_conv(96, 96), (16, 96, 16, 16)),
    "64×256→256, bfloat16": Case(lambda: nn.Linear(256, 256), (64, 256), torch.bfloat16),
    "2048×768→8": Case(lambda: nn.Linear(768, 8), (2048, 768)),
    "65536×64→64": Case(lambda: nn.Linear(64, 64), (65536, 64)),
}
CONFIGS: dict[str, dict[str, Any]] = {
    "ew": {},
    "ew, tmax=2": {"tmax": 2},
    "ew, cxr": {"partition": "cxr"},
    "mds": {"scheme": "mds", "tmax": math.inf},
    "importance": {"scheme": "importance"},
}
#: A turn takes at least this many passes, and about this many seconds of the plain layer's.
_PASSES, _SECONDS = 4, 0.1


def backward_passes(layer: nn.Module, case: Case) -> Callable[[int], float]:
    """Gives the mean seconds of some backward passes, each with fresh stragglers."""
    x = torch.randn(case.shape, dtype=case.dtype, requires_grad=True)
    grad = torch.randn_like(layer(x))

    def run(passes: int) -> float:
        total = 0.0
        for _ in range(passes):
            output, start = layer(x), time.perf_counter()
            torch.autograd.grad(output, (x, *layer.parameters()), grad)
            total += time.perf_counter() - start
        return total / passes

    return run


def row(case: Case, rounds: int) -> dict[str, str]:
    plain = case.make().to(case.dtype)
    runs = {"plain": backward_passes(plain, case)}
    for name, fields in CONFIGS.items():
        runs[name] = backward_passes(
            uep.convert(copy.deepcopy(plain), uep.UEPConfig(**fields), convolutions=True), case
        )
    passes = max(_PASSES, round(_SECONDS / min(runs["plain"](1) for _ in range(3))))
    return ratios({name: functools.partial(run, passes) for name, run in runs.items()}, rounds)


def cifar10_steps(fields: dict[str, Any] | None, *, convolutions: bool) -> Callable[[], float]:
    """Seconds of a step of the paper's network, on random images."""
    model, images, labels = models.build("cifar10"), torch.randn(64, 3, 32, 32), torch.randint(10, (64,))
    if fields is not None:
        uep.convert(model, uep.UEPConfig(**fields), convolutions=convolutions)
    optimizer = torch.optim.SGD(model.parameters(), 0.01)

    def run() -> float:
        start = time.perf_counter()
        for _ in range(_PASSES):
            optimizer.zero_grad()
            F.cross_entropy(model(images), labels).backward()
            optimizer.step()
        return (time.perf_counter() - start) / _PASSES

    return run


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=12, help="turns that each layer takes (default: 12)")
    parser.add_argument("--cases", nargs="+", choices=CASES, default=CASES, metavar="NAME")
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    torch.manual_seed(0)
    rounds = max(2, arguments.rounds)
    print(report.table([{"backward pass": name, **row(CASES[name], rounds)} for name in arguments.cases]))
    steps = {
        "plain": cifar10_steps(None, convolutions=False),
        "ew": cifar10_steps({"tmax": 1}, convolutions=False),
        "ew, coded convolutions": cifar10_steps({"tmax": 1}, convolutions=True),
    }
    print(f"\n{report.table([{'CIFAR-10 step': '', **ratios(steps, rounds)}])}")


if __name__ == "__main__":
    main()

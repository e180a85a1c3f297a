"""Time and memory of UEPLinear, as ratios to nn.Linear: `python benchmarks/speed.py [--device cuda]`.

The layers take turns within each round, so that a busy spell of the machine falls on all of them.
"""

from __future__ import annotations

import argparse
import dataclasses
import itertools
import math
import os
import statistics
import sys
import time
from collections.abc import Callable, Sequence
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

import uep_torch as uep
from uep_torch._support.checks import missing_device
from uep_torch.experiments import data, models, report
from uep_torch.kernels import helper

Shape = tuple[int, int, int]
WIDE, LARGE, TEN_WIDE = (64, 7200, 512), (1024, 2048, 2048), (640, 7200, 512)
TINY = (16, 32, 32)
#: A GPU needs larger layers before arithmetic outweighs launches. These are timed there as well.
ON_ACCELERATOR = [(16384, width, width) for width in (1024, 2048, 4096, 8192)]
CONFIGS: dict[str, dict[str, Any]] = {
    "sample=1/4": {"scheme": "exact", "sample": 1 / 4},
    **{f"importance, quorum {q}": {"scheme": "importance", "quorum": q} for q in (1, 3, 5)},
    "ew, rxc": {},
    "ew, cxr": {"partition": "cxr"},
    "weighted": {"scheme": "weighted", "rescale": True},
    "nothing lost, rxc": {"scheme": "uncoded", "tmax": math.inf},
    "nothing lost, cxr": {"scheme": "uncoded", "tmax": math.inf, "partition": "cxr"},
    "coded, rxc": {"backend": "coded"},
    "coded, cxr": {"backend": "coded", "partition": "cxr"},
    "150 workers, rxc": {"workers": 150},
    "150 workers, cxr": {"workers": 150, "partition": "cxr"},
}
GRADIENT_CODES: dict[str, dict[str, Any]] = {
    "ew": {},
    "uncoded, rescaled": {"scheme": "uncoded", "rescale": True},
    "cyclic, any 25 of 30": {"scheme": "cyclic", "workers": 30, "options": {"stragglers": 5}, "quorum": 25},
    "cyclic, 30 at a deadline": {"scheme": "cyclic", "workers": 30, "tmax": 2},
    "fractional, 15 of 30": {
        "scheme": "fractional",
        "workers": 30,
        "options": {"stragglers": 4},
        "quorum": 15,
    },
    "importance": {"scheme": "importance", "quorum": 3},
}
PLAIN = "nn.Linear"
AT_SCALE = (PLAIN, "sample=1/4", "importance, quorum 1", "ew, rxc", "ew, cxr", "nothing lost, rxc")
#: The `coded` backend's memory grows with its replies and their windows, so it is measured with these.
CODED_REPLIES = {"quorum": 9, "tmax": math.inf, "window_probs": (0, 0, 1)}


class Rebuilding(uep.Policy):
    def product(self, a: Tensor, b: Tensor, config: uep.UEPConfig) -> Tensor:
        return self.multiply(a, b, dataclasses.replace(config, tmax=config.tmax))


POLICIES = {"ew, the base Policy": uep.Policy, "ew, a new config for each product": Rebuilding}


def prepared(model: nn.Module, name: str, device: str, **more: Any) -> nn.Module:
    if name in POLICIES:
        return uep.convert(model, policy=POLICIES[name]).to(device)
    return (model if name == PLAIN else uep.convert(model, uep.UEPConfig(**CONFIGS[name], **more))).to(device)


def clock(device: str) -> float:
    if device != "cpu":
        torch.accelerator.synchronize(device)
    return time.perf_counter()


def mnist_steps(name: str, device: str, steps: int, *, whole_gradients: bool = False) -> Callable[[], float]:
    """Seconds a step of real training: the forward pass, the loss, the backward pass and SGD."""
    images, labels = data.load("mnist", None, True).train[torch.arange(6400)]
    batches = itertools.cycle(zip(images.to(device).split(64), labels.to(device).split(64), strict=True))
    config = uep.UEPConfig(**GRADIENT_CODES[name]) if whole_gradients and name != PLAIN else None
    model = prepared(models.build("mnist"), PLAIN if config else name, device)
    optimizer = torch.optim.SGD(model.parameters(), 0.01)

    def run() -> float:
        start = clock(device)
        for pixels, digits in itertools.islice(batches, steps):
            optimizer.zero_grad()
            losses = F.cross_entropy(model(pixels), digits, reduction="none" if config else "mean")
            (uep.coded_mean(losses, config, importance=losses) if config else losses).backward()
            optimizer.step()
        return (clock(device) - start) / steps

    return run


def backward_of(
    name: str, device: str, shape: Shape, dtype: torch.dtype = torch.float32, **more: Any
) -> Callable[[], Callable[[], tuple[Tensor, ...]]]:
    """Each call makes a forward pass, with fresh stragglers, and returns its backward pass."""
    layer = prepared(nn.Linear(*shape[1:]), name, device, **more).to(dtype)
    x = torch.randn(shape[:2], device=device, dtype=dtype, requires_grad=True)
    grad = torch.randn(shape[::2], device=device, dtype=dtype)

    def forward() -> Callable[[], tuple[Tensor, ...]]:
        output = layer(x)
        return lambda: torch.autograd.grad(output, (x, *layer.parameters()), grad)

    return forward


def backward_passes(
    name: str, device: str, shape: Shape, passes: int, dtype: torch.dtype = torch.float32
) -> Callable[[], float]:
    forward = backward_of(name, device, shape, dtype)

    def one() -> float:
        backward, start = forward(), clock(device)
        backward()
        return clock(device) - start

    return lambda: statistics.fmean(one() for _ in range(passes))


def ratios(runs: dict[str, Callable[[], float]], rounds: int) -> dict[str, str]:
    """Each one's total time over the first one's, with the standard error from the rounds."""
    for run in runs.values():
        run()
    base = next(iter(runs))
    times = [{name: run() for name, run in runs.items()} for _ in range(rounds)]
    plain, found = statistics.fmean(each[base] for each in times), {}
    for name in runs:
        ratio = statistics.fmean(each[name] for each in times) / plain
        error = (
            statistics.stdev(each[name] - ratio * each[base] for each in times) / plain / math.sqrt(rounds)
        )
        found[name] = f"{ratio:.2f} ± {error:.2f}"
    return {**found, base: f"{plain * 1e3:.2f} ms"}


def peak_bytes(backward: Callable[[], object], device: str) -> int:
    """The most that a call holds at once from torch's allocator, its results included."""
    if device != "cpu":
        torch.accelerator.reset_peak_memory_stats(device)
        before = torch.accelerator.memory_allocated(device)
        backward()
        return torch.accelerator.max_memory_allocated(device) - before
    with torch.autograd.profiler.profile(profile_memory=True) as profile:
        backward()
    assert profile.kineto_results
    changes = sorted(
        (e.start_ns(), e.nbytes()) for e in profile.kineto_results.events() if e.name() == "[memory]"
    )
    return max(itertools.accumulate(size for _, size in changes))


def memory(names: Sequence[str], shape: Shape, device: str, draws: int) -> dict[str, str]:
    """The worst peak of several draws, over the plain layer's."""
    peaks = {}
    for name in names:
        more: dict[str, Any] = CODED_REPLIES if CONFIGS.get(name, {}).get("backend") == "coded" else {}
        fixed = name == PLAIN or "tmax" in CONFIGS[name] or bool(more)
        forward = backward_of(name, device, shape, **more)
        peaks[name] = max(peak_bytes(forward(), device) for _ in range(1 if fixed else draws))
    return {
        **{name: f"{peak / peaks[PLAIN]:.2f}" for name, peak in peaks.items()},
        PLAIN: f"{peaks[PLAIN] / 1e6:.0f} MB",
    }


def large_layers(names: Sequence[str], device: str, shapes: Sequence[Shape], rounds: int) -> str:
    """A table of backward passes by dtype and shape, which shows from what size skipping work pays."""
    lines = []
    for dtype, shape in itertools.product((torch.float32, torch.bfloat16), shapes):
        runs = {name: backward_passes(name, device, shape, 3, dtype) for name in names}
        title = f"{str(dtype).removeprefix('torch.')}, {'×'.join(map(str, shape))}"
        lines.append({"backward pass": title, **ratios(runs, rounds)})
    return report.table(lines)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--rounds", type=int, default=12, help="turns that each layer takes (default: 12)")
    parser.add_argument("--configs", nargs="+", choices=CONFIGS, default=CONFIGS, metavar="NAME")
    parser.add_argument("--quick", action="store_true", help="one config on tiny sizes, to try it out")
    arguments = parser.parse_args()
    device, rounds, names = arguments.device, max(2, arguments.rounds), (PLAIN, *arguments.configs)
    steps, timed, weighed = 60, {WIDE: 10, TEN_WIDE: 2, LARGE: 2}, [WIDE, LARGE]
    if device != "cpu":  # there a small step is slower, and a large pass much quicker
        steps, timed = 12, dict.fromkeys(timed, 6)
    if arguments.quick:
        rounds, names, steps, timed, weighed = 2, (PLAIN, "ew, rxc"), 1, {TINY: 1}, [TINY]
    if problem := missing_device(device):
        sys.exit(f"error: {problem}")
    os.environ.setdefault("KINETO_LOG_LEVEL", "6")  # or the profiler prints two lines for every pass
    torch.manual_seed(0)
    columns = {"MNIST step": ratios({name: mnist_steps(name, device, steps) for name in names}, rounds)}
    for shape, passes in timed.items():
        runs = {name: backward_passes(name, device, shape, passes) for name in names}
        columns["×".join(map(str, shape))] = ratios(runs, rounds)
    for shape in weighed:
        columns["memory, " + "×".join(map(str, shape))] = memory(names, shape, device, rounds)
    coded = {
        name: mnist_steps(name, device, steps, whole_gradients=True) for name in (PLAIN, *GRADIENT_CODES)
    }
    coded_steps = report.table([{"MNIST step with coded_mean": "", **ratios(coded, 3 * rounds)}])
    decided = {name: mnist_steps(name, device, steps) for name in ("ew, rxc", *POLICIES)}
    policy_steps = report.table([{"MNIST step with a policy": "", **ratios(decided, 3 * rounds)}])
    built = f"{'with' if helper.BUILT else 'without'} the compiled helper"
    print(f"torch {torch.__version__}, {device}, {torch.get_num_threads()} threads, {built}")
    print(
        report.table(
            [{"config": name, **{title: cells[name] for title, cells in columns.items()}} for name in names]
        ),
        coded_steps,
        policy_steps,
        sep="\n\n",
    )
    if device != "cpu":
        shapes = [TINY] if arguments.quick else ON_ACCELERATOR
        print(f"\n{large_layers([name for name in names if name in AT_SCALE], device, shapes, rounds)}")


if __name__ == "__main__":
    main()

"""What a backward pass asks of a GPU: `python -m benchmarks.launches`. It counts on a stand-in device."""

import functools
import math
import os
import statistics
from typing import Any

import torch
from torch import nn

import uep_torch as uep
from benchmarks.speed import peak_bytes
from tests.device import stand_in
from uep_torch._support.tables import table
from uep_torch.registry import BUILT_IN

PASSES, LARGE_PASSES = 100, 40
#: Rows, inputs and outputs.
LARGE = (16384, 512, 512)
AT_SCALE: dict[str, dict[str, Any] | None] = {
    "nn.Linear": None,
    "ew, rxc": {},
    "ew, cxr": {"partition": "cxr"},
    "ew, rxc, tmax=2": {"tmax": 2},
    "ew, cxr, tmax=2": {"partition": "cxr", "tmax": 2},
    "importance, quorum 1": {"scheme": "importance", "quorum": 1},
    "sample=1/4": {"scheme": "exact", "sample": 1 / 4},
}
KINDS = {"launches": "launch", "uploads": "upload", "waits": "wait"}
#: Beyond the default config: deadlines by which the codes that need many replies mostly have them.
PATIENT = {"mds": math.inf, "matdot": math.inf}


def counts(layer: nn.Module, shape: tuple[int, ...], home: str = stand_in.NAME) -> dict[str, str]:
    """The means over backward passes with fresh stragglers."""
    layer, x = layer.to(home), torch.randn(shape).to(home).requires_grad_()
    found = []
    for _ in range(PASSES):
        output = layer(x)
        grad = torch.randn(output.shape).to(home)
        with stand_in.logged() as log:
            torch.autograd.grad(output, (x, *layer.parameters()), grad)
        found.append(log.counts)
    return {title: f"{statistics.fmean(each[kind] for each in found):.0f}" for title, kind in KINDS.items()}


def dense(home: str = stand_in.NAME, **fields: Any) -> dict[str, str]:
    return counts(uep.UEPLinear(100, 200, config=uep.UEPConfig(**fields)), (64, 100), home)


def of_coded_mean() -> dict[str, str]:
    losses = torch.rand(64).to(stand_in.NAME).requires_grad_()
    with stand_in.logged() as log:
        for _ in range(PASSES):
            torch.autograd.grad(uep.coded_mean(losses, importance=losses), losses)
    return {title: f"{log.counts[kind] / PASSES:.0f}" for title, kind in KINDS.items()}


def at_scale(fields: dict[str, Any] | None) -> tuple[float, float, int]:
    """Of a large layer: the mean launches and bytes of a pass, and its highest peak of memory."""
    torch.manual_seed(0)
    layer, logs, peaks = nn.Linear(*LARGE[1:]), [], []
    layer = (layer if fields is None else uep.convert(layer, uep.UEPConfig(**fields))).to(stand_in.NAME)
    x, grad = (torch.randn(LARGE[0], width).to(stand_in.NAME) for width in LARGE[1:])
    for _ in range(LARGE_PASSES):
        backward = functools.partial(
            torch.autograd.grad, layer(x.requires_grad_()), (x, *layer.parameters()), grad
        )
        with stand_in.logged() as log:
            peaks.append(peak_bytes(backward, "cpu"))  # the stand-in's memory is the host's
        logs.append(log)
    launches = statistics.fmean(log.counts["launch"] + log.counts["upload"] for log in logs)
    return launches, statistics.fmean(log.moved for log in logs), max(peaks)


def main() -> None:
    torch.manual_seed(0)
    rows = {
        "nn.Linear": counts(nn.Linear(100, 200), (64, 100)),
        **{name: dense(scheme=name, tmax=PATIENT.get(name, 0.5)) for name in BUILT_IN},
        "exact, sample=1/4": dense(scheme="exact", sample=1 / 4),
        "ew, coded backend": dense(backend="coded"),
        "ew, only the products on the device": dense("cpu", tmax=math.inf, device=stand_in.NAME),
        **{
            f"ew, a convolution of {groups} groups": counts(
                uep.UEPConv2d(32, 32, 3, groups=groups), (8, 32, 8, 8)
            )
            for groups in (1, 32)
        },
        "coded_mean with ew, both passes": of_coded_mean(),
    }
    print(table([{"layer": name, **row} for name, row in rows.items()]))
    os.environ.setdefault("KINETO_LOG_LEVEL", "6")  # or the profiler prints two lines for every pass
    large = {name: at_scale(fields) for name, fields in AT_SCALE.items()}
    lines = [
        {
            f"float32, {'×'.join(map(str, LARGE))}": name,
            "launches and uploads": f"{launches:.0f}",
            "MB outside matmuls": f"{moved / 1e6:.0f}",
            "peak memory": f"{peak / large['nn.Linear'][2]:.2f}",
        }
        for name, (launches, moved, peak) in large.items()
    ]
    print(f"\n{table(lines)}")


if __name__ == "__main__":
    main()

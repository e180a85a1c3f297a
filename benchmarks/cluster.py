"""The Dask backend on 15 local worker processes: `python benchmarks/cluster.py [PART ...]`."""

from __future__ import annotations

import argparse
import gc
import math
import statistics
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import dask
import distributed
import numpy as np
import psutil
import torch

import uep_torch as uep
from uep_torch.experiments import report
from uep_torch.experiments.errors import UserError
from uep_torch.experiments.loss.costs import measure_costs
from uep_torch.experiments.report import Record
from uep_torch.experiments.settings import Settings
from uep_torch.experiments.sweeps.parallel import placed
from uep_torch.experiments.training.cluster import local_cluster
from uep_torch.experiments.training.loop import train
from uep_torch.experiments.training.run_folder import RunFolder

WORKERS = 15
#: The weight gradient of MNIST's first layer.
MNIST_PRODUCT = (784, 64, 100)
TARGET = 0.75
#: Seconds in one unit of the paper's time, and a deadline that is well above a product's overhead.
UNIT, DEADLINE = 0.25, 0.4
FACTORED_MDS = {"scheme": "mds", "encoding": "factored", "tmax": math.inf}
SAMPLED_MDS = {**FACTORED_MDS, "sample": 1 / 8}
RACERS: dict[str, dict[str, Any]] = {
    "wait for all": {"scheme": "uncoded", "tmax": math.inf},
    "mds": {"scheme": "mds", "tmax": math.inf},
    "sample with mds": SAMPLED_MDS,
    "sample with mds, delays charged": {**SAMPLED_MDS, "charge_work": True},
    "ew": {"scheme": "ew", "tmax": DEADLINE},
    "weighted, rescaled": {"scheme": "weighted", "rescale": True, "tmax": DEADLINE},
    "importance, quorum 1": {"scheme": "importance", "quorum": 1},
    "importance, quorum 3": {"scheme": "importance", "quorum": 3},
}
Part = Callable[[distributed.Client, argparse.Namespace], list[Record]]


def seconds(call: Callable[[], object]) -> float:
    start = time.perf_counter()
    call()
    return time.perf_counter() - start


def product_on(
    client: distributed.Client, shape: tuple[int, int, int], delays: bool = False, **fields: Any
) -> Callable[[], object]:
    config = uep.UEPConfig(backend=uep.DaskBackend(client, inject_delays=delays), **fields)
    a, b = torch.randn(shape[:2]), torch.randn(shape[1:])
    return lambda: uep.matmul(a, b, config)


def overhead(client: distributed.Client, _: argparse.Namespace) -> list[Record]:
    """Products that wait for all 15 replies, taking turns with 15 empty tasks."""
    calls = {
        "bare submit and gather": lambda: client.gather(
            [client.submit(int, pure=False) for _ in range(WORKERS)]
        ),
        "9×9×9 product": product_on(client, (9, 9, 9), scheme="weighted", tmax=math.inf),
        "784×64×100 product": product_on(client, MNIST_PRODUCT, scheme="weighted", tmax=math.inf),
    }
    times = np.array([[seconds(call) for call in calls.values()] for _ in range(55)])[5:]
    quartiles = np.quantile(times / times[:, :1], [0.25, 0.5, 0.75], axis=0).T
    return [
        {
            "round": name,
            "median": f"{median * 1e3:.0f} ms",
            "ratio (quartiles)": f"{q[1]:.2f} ({q[0]:.2f} to {q[2]:.2f})",
        }
        for name, median, q in zip(calls, np.median(times, 0), quartiles, strict=True)
    ]


def overshoot(client: distributed.Client, _: argparse.Namespace) -> list[Record]:
    """How long after the deadline the caller has its decoded result."""
    records: list[Record] = []
    for tmax in (0.1, 0.25):
        call = product_on(client, MNIST_PRODUCT, True, tmax=tmax, latency=uep.Exponential(1 / tmax))
        late = np.array([seconds(call) - tmax for _ in range(155)][5:]) * 1e3
        records.append(
            {
                "tmax": f"{tmax} s",
                **{
                    name: f"{np.quantile(late, q):.1f} ms"
                    for name, q in (("median", 0.5), ("99th percentile", 0.99))
                },
            }
        )
    return records


def traffic(client: distributed.Client, _: argparse.Namespace) -> list[Record]:
    """Mean kilobytes of arrays in one 784×64×100 product, if every task replies."""
    a, b, records = torch.randn(MNIST_PRODUCT[:2]), torch.randn(MNIST_PRODUCT[1:]), []
    schemes = ("uncoded", "repetition", "mds", "now", "ew", "matdot", "weighted", "importance")
    rows: dict[str, dict[str, Any]] = {scheme: {"scheme": scheme} for scheme in schemes}
    for name, fields in {**rows, "mds, factored": FACTORED_MDS, "sample with mds": SAMPLED_MDS}.items():
        record = {"scheme": name}
        for partition in ("rxc", "cxr"):
            sizes = ["", ""]
            if partition == "rxc" or "encoding" not in fields:
                costs = measure_costs(a, b, uep.UEPConfig(partition=partition, **fields), 100)
                sizes = [f"{(size or 0) / 1e3:,.0f}" for size in (costs.bytes_sent, costs.bytes_received)]
            record.update(zip((f"{partition} sent", f"{partition} received"), sizes, strict=True))
        records.append(record)
    return list(records)


def memory(client: distributed.Client, _: argparse.Namespace) -> list[Record]:
    """Resident megabytes over 2,000 products, each of which leaves late work behind."""
    call, records = product_on(client, (200, 64, 100), scheme="mds", tmax=math.inf), []

    def resident() -> float:
        gc.collect()
        return psutil.Process().memory_info().rss / 1e6

    for done in range(2001):
        if done % 500 == 0:
            sizes = (
                resident(),
                client.run_on_scheduler(resident),
                statistics.fmean(client.run(resident).values()),
            )
            records.append(
                {
                    "products": str(done),
                    **{
                        k: f"{v:.1f}"
                        for k, v in zip(("client", "scheduler", "mean worker"), sizes, strict=True)
                    },
                }
            )
        call()
    return list(records)


def race(client: distributed.Client, arguments: argparse.Namespace) -> list[Record]:
    """Seconds to a test accuracy of 0.75 at rate 0.2, really and as simulated from the same seed."""
    base = Settings.of(lr=0.2, stop_accuracy=TARGET, eval_every=2, latency=f"exponential:rate={0.5 / UNIT}")
    base = base.replace(data_dir=arguments.data_dir, offline=True)
    real = {"backend": "dask", "scheduler": client.scheduler.address, "inject_delays": True}
    keys = client.security  # the runs join this cluster, which admits only those who have them
    tls = {"ca-file": keys.tls_ca_file, "client": {"cert": keys.tls_client_cert, "key": keys.tls_client_key}}
    dask.config.set({"distributed.comm.tls": {**dask.config.get("distributed.comm.tls"), **tls}})
    records: list[Record] = []
    for name in arguments.racers:
        fields = RACERS[name]
        with tempfile.TemporaryDirectory() as folder:
            simulated, found = (
                train(run := placed(base.replace(**fields, **more), Path(folder, kind)), RunFolder.of(run))
                for kind, more in (("simulated", {}), ("real", real))
            )
        records.append({
            "scheme": name, "data": found["dataset"],
            "steps": found["steps"], "wall clock": f"{found['seconds']:.0f} s",
            "simulated steps": simulated["steps"], "simulated time": f"{simulated['simulated_time']:.0f} s",
        })  # fmt: skip
    return records


def main() -> None:
    parts: dict[str, Part] = {part.__name__: part for part in (overhead, overshoot, traffic, memory, race)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"any of {', '.join(parts)} (default: all)")
    parser.add_argument("--data-dir", help="a folder with MNIST, for the race (default: the built-in sample)")
    parser.add_argument("--racers", nargs="+", choices=RACERS, default=RACERS, metavar="NAME")
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(parts):
        parser.error(f"there is no part {', '.join(unknown)}; choose from {', '.join(parts)}")
    torch.manual_seed(0)
    torch.set_num_threads(1)
    with local_cluster(WORKERS) as where, distributed.Client(**where, direct_to_workers=True) as client:
        for name in arguments.parts or parts:
            print(
                f"{name}: {parts[name].__doc__}",
                report.table(parts[name](client, arguments)),
                "",
                sep="\n",
                flush=True,
            )


if __name__ == "__main__":
    try:
        main()
    except UserError as error:
        sys.exit(f"error: {error}")

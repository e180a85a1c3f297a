"""What a sweep costs for each run, here and on Dask's workers: `python -m benchmarks.spreading`."""

from __future__ import annotations

import contextlib
import io
import math
import statistics
import tempfile
import time
from typing import Any

from distributed import Client, LocalCluster

import uep_torch as uep
from uep_torch.experiments import report

FEW, MANY, ROUNDS = 2, 42, 4


def seconds(runs: int, **where: Any) -> tuple[float, float]:
    """The wall time, and this process's own, of a sweep whose runs have one step."""
    with tempfile.TemporaryDirectory() as out, contextlib.redirect_stdout(io.StringIO()):
        wall, own = time.perf_counter(), time.process_time()
        uep.compare(schemes=["ew"], seeds=range(runs), max_steps=1, offline=True, out=out, **where)
        return time.perf_counter() - wall, time.process_time() - own


def main() -> None:
    lines = []
    # The scheduler is in this process, so its time counts as the client's.
    cluster = LocalCluster(n_workers=1, threads_per_worker=1, host="127.0.0.1", dashboard_address=None)
    with cluster, Client(cluster) as client:
        for name, where in (("one job", {"jobs": 1}), ("one worker", {"cluster": client})):
            seconds(FEW, **where)
            pairs = [(seconds(MANY, **where), seconds(FEW, **where)) for _ in range(ROUNDS)]
            line = {"ms for each further run": name}
            for at, title in enumerate(("wall", "client and scheduler")):
                each = [1e3 * (many[at] - few[at]) / (MANY - FEW) for many, few in pairs]
                line[title] = (
                    f"{statistics.fmean(each):.0f} ± {statistics.stdev(each) / math.sqrt(ROUNDS):.0f}"
                )
            lines.append(line)
    print(report.table(lines))


if __name__ == "__main__":
    main()

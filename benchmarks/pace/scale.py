"""How far `steps` and `balance` scale: `python -m benchmarks.pace.scale`. It runs on 127.0.0.1."""

from __future__ import annotations

import json
import statistics
import time

import numpy as np
from torch import distributed

from uep_torch._support.tables import table
from uep_torch.pacing.balancing.agreement import Part, RankStatus
from uep_torch.pacing.balancing.planning import Estimate, SplitPlan, revised
from uep_torch.pacing.balancing.splitting import Cost, Problem, positions

from .serving import serve_store

BATCH, CLAIMS, REPEATS = 32, 10_000, 8


def claims_a_second() -> str:
    """One client claims without a pause from a store that this process serves."""
    host = serve_store()
    client, rates = distributed.TCPStore("127.0.0.1", host.port), []
    for _ in range(REPEATS):
        start = time.perf_counter()
        for _ in range(CLAIMS):
            client.add("claimed", 1)
        rates.append(CLAIMS / (time.perf_counter() - start))
    return f"{statistics.fmean(rates):,.0f} ± {statistics.stdev(rates) / REPEATS**0.5:,.0f}"


def one_split(ranks: int, *, hardest: bool) -> tuple[float, int]:
    """The seconds of one decision, and the bytes that the store sends for it.

    Args:
        hardest: The examples have lengths, and the ranks meet to broadcast buffers.
    """
    rng = np.random.default_rng(0)
    costs = [Cost(0.01, *(rng.lognormal(0, 0.2, 2) * [1e-3, 1e-4]).tolist()) for _ in range(ranks)]
    estimates = [Estimate(cost, cost, 0.01, 1, hardest) for cost in costs]
    lengths = np.sort(rng.lognormal(4, 0.5, BATCH * ranks).round())[::-1] if hardest else None
    problem, seconds = Problem(BATCH * ranks, [BATCH * 3 // 2] * ranks, lengths, hardest), []
    for _ in range(3):
        start = time.perf_counter()
        plan = revised(SplitPlan(costs, 1, hardest), estimates, problem)
        parts = [Part(each, hardest, False, 1, "") for each in positions(problem.solve(plan.costs), hardest)]
        sent = sum(
            len(json.dumps(each)) for each in (plan, *parts, *(RankStatus(True, e) for e in estimates))
        )
        seconds.append(time.perf_counter() - start)
    return statistics.median(seconds), sent


if __name__ == "__main__":
    print(f"claims a second: {claims_a_second()}\n")
    records = []
    for ranks in (8, 64, 128, 256, 1024):
        (plain, _), (hardest, sent) = (one_split(ranks, hardest=each) for each in (False, True))
        records.append({"ranks": ranks, "a split, s": plain, "at worst, s": hardest, "kB": sent // 1000})
    print(table(records))

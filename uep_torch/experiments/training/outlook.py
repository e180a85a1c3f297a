"""Telling, before a run starts, that it will recover almost nothing."""

from __future__ import annotations

import bisect
import collections
import functools
import math

import numpy as np
import torch

from ...analysis.chances import with_deadline
from ...coding.plan import Plan
from ...server import Server

_PLANS = 100
#: A run is hopeless if no part of a product is recovered even this often.
_HOPELESS = 0.1


@functools.lru_cache(256)
def warning_for(server: Server, *, knows_latency: bool = True) -> str | None:
    """A warning with a deadline and a quorum that would do, if the server's products are nearly all lost.

    On a real cluster, whose latency is not known, only the quorum is judged.
    """
    server = server if knows_latency else with_deadline(server, math.inf)
    scheme, work = server.scheme, server.work(None)
    plans = [server.plan(seed, "matmul", (scheme.blocks,) * 3, torch.float32) for seed in range(_PLANS)]
    recovered, best = collections.Counter[int](), 0.0
    for plan in plans:
        recovered.update(scheme.recover(server.replies(plan, work), plan).parts)
        if (best := max(recovered.values(), default=0) / _PLANS) >= _HOPELESS:
            return None
    warning = (
        f"a block will be recovered at most about {best:.0%} of the time, so it will learn almost nothing."
    )
    needs = [_first_recovery(server, plan) for plan in plans]
    quorum, tmax = np.quantile(needs, 0.9, axis=0, method="higher")
    if tmax == math.inf:
        return f"{warning} No --tmax or --quorum helps, since too many workers fail; add --workers."
    if not knows_latency:
        return f"{warning} Try --quorum {quorum:.0f}."
    longer = f"--tmax {float(f'{tmax * 1.05:.2g}'):g}" + (
        " without --quorum" if server.waiting.quorum < scheme.workers else ""
    )
    return f"{warning} Try {longer} (it is in the latency's units), or --quorum {quorum:.0f} without --tmax."


def _first_recovery(server: Server, plan: Plan) -> tuple[int, float]:
    """The replies and the time after which a plan recovers the first part that it ever will."""
    times = server.times(plan, server.work(None))
    order = np.argsort(times)[: np.isfinite(times).sum()].tolist()

    def parts(count: int) -> tuple[int, ...]:
        return server.scheme.recover(sorted(order[:count]), plan).parts

    if not (ever := parts(len(order))):
        return len(times), math.inf
    count = bisect.bisect_left(range(len(order)), True, 1, key=lambda count: ever[0] in parts(count))
    return count, times[order[count - 1]]

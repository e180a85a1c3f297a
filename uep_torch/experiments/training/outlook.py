"""Telling, before a run starts, that it will recover almost nothing."""

from __future__ import annotations

import bisect
import functools
import math

import numpy as np
import torch

from ...coding.plan import Plan
from ...server import Server

_PLANS = 100
#: A run is hopeless if fewer than this share of its products recover anything.
_HOPELESS = 0.1


@functools.lru_cache(256)
def warning_for(server: Server) -> str | None:
    """A warning with a deadline and a quorum that would do, if the server's products are nearly all lost."""
    scheme, work = server.scheme, server.work(None)
    plans = [server.plan(seed, "matmul", (scheme.blocks,) * 3, torch.float32) for seed in range(_PLANS)]
    useful = 0
    for plan in plans:
        useful += bool(scheme.recover(server.replies(plan, work), plan).parts)
        if useful >= _HOPELESS * _PLANS:
            return None
    warning = (
        f"about {useful / _PLANS:.0%} of its products will recover anything, so it will learn almost nothing."
    )
    needs = [_first_recovery(server, plan) for plan in plans]
    quorum, tmax = np.quantile(needs, 0.9, axis=0, method="higher")
    if tmax == math.inf:
        return f"{warning} No --tmax or --quorum helps, since too many workers fail; add --workers."
    longer = f"--tmax {float(f'{tmax * 1.05:.2g}'):g}" + (
        " without --quorum" if server.waiting.quorum < scheme.workers else ""
    )
    return f"{warning} Try {longer} (it is in the latency's units), or --quorum {quorum:.0f} without --tmax."


def _first_recovery(server: Server, plan: Plan) -> tuple[int, float]:
    """The replies and the time after which a plan first recovers something."""
    times = server.times(plan, server.work(None))
    order = np.argsort(times).tolist()

    def recovers(last: int) -> bool:
        return bool(server.scheme.recover(sorted(order[: last + 1]), plan).parts)

    last = bisect.bisect_left(range(len(order)), True, key=recovers)
    return last + 1, times[order[last]] if last < len(order) else math.inf

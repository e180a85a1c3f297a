"""The warning, before a run starts, that it will recover almost nothing."""

from __future__ import annotations

import bisect
import collections
import functools
import math
from collections.abc import Iterator

import numpy as np
import torch

from ..._support.progress import if_slow
from ...coding.plan import Plan
from ...coding.server import Server

_PLANS = 100
#: The warning is given if no part of a product is recovered even this often.
_TOO_RARE = 0.1


@functools.lru_cache(256)
def low_recovery_warning(server: Server, *, knows_latency: bool = True) -> str | None:
    """If nearly all of the server's products are lost, a warning that suggests a deadline and a quorum.

    On a real cluster, whose latency is not known, only the quorum is checked.
    """
    server = server if knows_latency else server.with_deadline(math.inf)
    scheme, work = server.scheme, server.work(None)
    recovered, best = collections.Counter[int](), 0.0
    for plan in _plans(server):
        recovered.update(scheme._recovery(server.replies(plan, work), plan).parts)
        if (best := max(recovered.values(), default=0) / _PLANS) >= _TOO_RARE:
            return None
    often = f"at most about {best:.0%} of the time" if best >= 0.01 else "almost never"
    warning = f"a block will be recovered {often}, so it will learn almost nothing."
    needs = [_first_recovery(server, plan) for plan in _plans(server)]
    quorum, tmax = np.quantile(needs, 0.9, axis=0, method="higher")
    if tmax == math.inf:
        return f"{warning} No --tmax or --quorum helps, since too many workers fail; add --workers."
    if not knows_latency:
        return f"{warning} Try --quorum {quorum:.0f}."
    longer = f"--tmax {float(f'{tmax * 1.05:.2g}'):g}" + (
        " without --quorum" if server.waiting.quorum < scheme.workers else ""
    )
    return f"{warning} Try {longer} (it is in the latency's units), or --quorum {quorum:.0f} without --tmax."


def _plans(server: Server) -> Iterator[Plan]:
    """One at a time, since a plan may come to hold a large matrix."""
    for seed in if_slow(range(_PLANS), "checking what will be recovered"):
        yield server.trial_plan(seed, torch.float32)


def _first_recovery(server: Server, plan: Plan) -> tuple[int, float]:
    """The replies and the time after which a plan recovers the first part that it ever will."""
    times = server.times(plan, server.work(None))
    order = np.argsort(times)[: np.isfinite(times).sum()].tolist()

    def parts(count: int) -> tuple[int, ...]:
        return server.scheme._recovery(sorted(order[:count]), plan).parts

    if not (ever := parts(len(order))):
        return len(times), math.inf
    count = bisect.bisect_left(range(len(order)), True, 1, key=lambda count: ever[0] in parts(count))
    return count, times[order[count - 1]]

"""The chance that each part of a product is recovered: from a formula, or else by simulation."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import torch

from .coding.block_code import BlockCode
from .coding.counting import count_tables
from .coding.plan import Plan
from .latency.waiting import WaitingRule
from .server import Server, Work

#: Plans simulated to estimate a probability with no closed form. The standard error is at most 0.006.
ESTIMATE_DRAWS = 8192


def chances(server: Server, work: Work) -> np.ndarray:
    """(parts,) each part's chance of recovery under the server's waiting rule."""
    exact = closed_form(server, work)
    return _estimate(server, lambda plan: server.replies(plan, work)) if exact is None else exact.clip(0, 1)


def chances_from(server: Server, received: int) -> np.ndarray:
    """(parts,) each part's chance of recovery from this many replies."""
    table = server.coder.recovery_table()
    if table is not None:
        return table[received].clip(0, 1)
    return _estimate(server, lambda plan: sorted(np.argsort(plan.draws.time)[:received].tolist()))


def gains(server: Server, work: Work) -> np.ndarray | None:
    """(parts,) the factors by which `rescale` multiplies parts, or None if all are 1."""
    return _gains(server, work, server.waiting.arrivals.state(server.waiting.deadline))


@functools.lru_cache(1024)
def _gains(server: Server, work: Work, state_of_latency: bytes) -> np.ndarray | None:
    return server.coder.gains_for(chances(server, work))


def why_no_formula(server: Server) -> str | None:
    """Which assumption of all the formulas fails, if one does."""
    if server.waiting.arrivals.rounds is not None:
        return "that times are independent, which those of a Trace are not"
    if server.scheme.assigns_workers:
        return "that tasks are shuffled among the workers, and this scheme assigns them"
    return None


def closed_form(server: Server, work: Work) -> np.ndarray | None:
    """`chances`, if a formula gives them."""
    scheme, waiting = server.scheme, server.waiting
    if why_no_formula(server):
        return None
    if isinstance(scheme, BlockCode):
        sizes = np.array(work or [1.0] * len(scheme.windows))
        if waiting.quorum < scheme.workers and np.ptp(sizes) > 0:
            return None  # small tasks would be overrepresented in the quorum
        return (_drawn_windows if scheme.draws_windows else _fixed_windows)(server.coder, waiting, sizes)
    table, sizes = server.coder.recovery_table(), np.array(work or [1.0])
    if table is None or np.ptp(sizes) > 0:
        return None
    return _reply_counts(waiting, waiting.arrivals.chances(waiting.deadline, sizes[:1])[:, 0]) @ table


def _reply_counts(waiting: WaitingRule, on_time: np.ndarray) -> np.ndarray:
    """(workers + 1,) the distribution of the number of replies, from each worker's chance to be on time."""
    counts = np.minimum(np.arange(len(on_time) + 1), waiting.quorum)
    return np.bincount(counts, count_tables(on_time)[-1], len(counts))


def _drawn_windows(coder: Any, waiting: WaitingRule, work: np.ndarray) -> np.ndarray | None:
    scheme = coder.scheme
    if not waiting.arrivals.alike and np.ptp(work) > 0:
        return None  # slow workers would reply with another mix of windows than quick ones
    replied = waiting.arrivals.chances(waiting.deadline, work) * scheme.window_probs
    table = coder.recovery_table(replied.sum(0) / replied.sum() if replied.any() else scheme.window_probs)
    return None if table is None else _reply_counts(waiting, replied.sum(1)) @ table


def _fixed_windows(coder: Any, waiting: WaitingRule, work: np.ndarray) -> np.ndarray | None:
    table = coder.recovery_table()
    if table is None:
        return None
    # Only a block's own copies matter to it, so the other tasks may as well be of the same size.
    sizes, size_of_block = np.unique(work, return_inverse=True)
    on_time = waiting.arrivals.chances(waiting.deadline, sizes).T
    return np.array([_reply_counts(waiting, each) @ table[:, 0] for each in on_time])[size_of_block]


def _estimate(server: Server, replies: Callable[[Plan], list[int]]) -> np.ndarray:
    coder = server.coder
    counts = np.zeros(coder.part_count)
    rounds = server.waiting.arrivals.rounds
    for seed in range(ESTIMATE_DRAWS):
        step = None if rounds is None else seed * len(rounds) // ESTIMATE_DRAWS  # evenly over a trace
        plan = server.plan(seed, "matmul", (coder.blocks,) * 3, torch.float64, step)
        counts[list(coder.recover(replies(plan), plan).parts)] += 1
    return counts / ESTIMATE_DRAWS

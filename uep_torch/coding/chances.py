"""The chance that each part of a product is recovered: from a formula, or else by simulation."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import torch

from .._support.progress import if_slow
from .plan import Plan
from .server import Server, Work

#: Plans simulated to estimate a probability with no closed form. The standard error is at most 0.006.
ESTIMATE_DRAWS = 8192
_GAINS_KEPT = 256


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
    known, key = server.known_gains, (work, server.waiting.arrivals.state(server.waiting.deadline))
    if key not in known:
        if len(known) >= _GAINS_KEPT:
            known.clear()
        known[key] = server.coder.gains_for(chances(server, work))
    return known[key]


def why_no_formula(server: Server) -> str | None:
    """Which assumption of all the formulas fails, if one does."""
    if server.waiting.arrivals.rounds is not None:
        return "that times are independent, which those of a Trace are not"
    if server.scheme.assigns_workers:
        return "that tasks are shuffled among the workers, and this scheme assigns them"
    return None


def closed_form(server: Server, work: Work) -> np.ndarray | None:
    """`chances`, if a formula gives them."""
    if why_no_formula(server):
        return None
    return server.coder.closed_form(server.waiting, np.array(work) if work else None)


def _estimate(server: Server, replies: Callable[[Plan], list[int]]) -> np.ndarray:
    rounds = server.waiting.arrivals.rounds
    steps = _spread_over(1 if rounds is None else len(rounds))
    weights = 1 / np.bincount(steps)[steps]  # so that each round counts the same, however often it is drawn
    counts = np.zeros(server.coder.part_count)
    for seed in if_slow(range(ESTIMATE_DRAWS), "estimating the chances of recovery"):
        plan = server.trial_plan(seed, torch.float64, int(steps[seed]))
        counts[list(server.coder.recover(replies(plan), plan).parts)] += weights[seed]
    return (counts / weights.sum()).clip(max=1)


def _spread_over(rounds: int) -> np.ndarray:
    """A round for each draw: all of them, or else a random choice, since a trace may be periodic."""
    if rounds > ESTIMATE_DRAWS:
        return np.random.default_rng(0).choice(rounds, ESTIMATE_DRAWS, replace=False)
    return np.arange(ESTIMATE_DRAWS) * rounds // ESTIMATE_DRAWS

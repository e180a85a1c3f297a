"""The chance that each part of a product is recovered: from a formula, or else by simulation."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import torch

from .._support.progress import if_slow
from ..latency.waiting import WaitingRule
from .block_code import BlockCode
from .counting import count_tables
from .plan import Plan
from .scheme import Scheme, SchemeError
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
    table = table_of(server.scheme)
    if table is not None:
        return table[received].clip(0, 1)
    return _estimate(server, lambda plan: sorted(np.argsort(plan.draws.time)[:received].tolist()))


def gains(server: Server, work: Work) -> np.ndarray | None:
    """(parts,) the factors by which `rescale` multiplies parts, or None if all are 1."""
    known, key = server.known_gains, (work, server.waiting.arrivals.state(server.waiting.deadline))
    if key not in known:
        if len(known) >= _GAINS_KEPT:
            known.clear()
        known[key] = gains_for(server.scheme, chances(server, work))
    return known[key]


def gains_for(scheme: Scheme, chances: np.ndarray) -> np.ndarray | None:
    """The same for parts that have these chances."""
    return None if chances.min() > 1 - 1e-12 else 1 / chances.clip(scheme._least_chance)


def why_no_formula(server: Server) -> str | None:
    """Which assumption of all the formulas fails, if one does."""
    if server.waiting.arrivals.rounds is not None:
        return "that times are independent, which those of a Trace are not"
    if server.waiting.arrivals.machines != server.scheme.workers:
        return "that each machine has one task"
    if server.scheme.assigns_workers:
        return "that tasks are shuffled among the workers, and this scheme assigns them"
    return None


def closed_form(server: Server, work: Work) -> np.ndarray | None:
    """`chances`, if a formula gives them."""
    if why_no_formula(server):
        return None
    scheme, waiting, sizes = server.scheme, server.waiting, np.array(work or [1.0])
    if np.ptp(sizes) > 0 and not (isinstance(scheme, BlockCode) and waiting.quorum >= scheme.workers):
        return None  # the tasks are not alike, and small ones would be overrepresented in a quorum
    if isinstance(scheme, BlockCode):
        of_windows = _of_drawn_windows if scheme.draws_windows else _of_fixed_windows
        return of_windows(scheme, waiting, np.broadcast_to(sizes, len(scheme.windows)))
    on_time, table = waiting.arrivals.chances(waiting.deadline, sizes[:1])[:, 0], table_of(scheme)
    return None if table is None else reply_counts(waiting, on_time) @ table


def _of_drawn_windows(code: BlockCode, waiting: WaitingRule, work: np.ndarray) -> np.ndarray | None:
    if not waiting.arrivals.alike and np.ptp(work) > 0:
        return None  # slow workers would reply with another mix of windows than quick ones
    replied = waiting.arrivals.chances(waiting.deadline, work) * code.window_probs
    table = table_of(code, replied.sum(0) / replied.sum() if replied.any() else None)
    return None if table is None else reply_counts(waiting, replied.sum(1)) @ table


def _of_fixed_windows(code: BlockCode, waiting: WaitingRule, work: np.ndarray) -> np.ndarray | None:
    if (table := table_of(code)) is None:
        return None
    # Only a block's own copies matter to it, so the other tasks may as well be of the same size.
    sizes, size_of_block = np.unique(work, return_inverse=True)
    on_time = waiting.arrivals.chances(waiting.deadline, sizes).T
    return np.array([reply_counts(waiting, each) @ table[:, 0] for each in on_time])[size_of_block]


def table_of(scheme: Scheme, window_probs: np.ndarray | None = None) -> np.ndarray | None:
    """(workers + 1, parts) each part's chance from 0, 1, ... replies, or None if there is no formula."""
    if not isinstance(scheme, BlockCode):
        found = [*map(scheme.chance, range(scheme.workers + 1))] if "chance" in scheme._shortcuts else [None]
        return None if None in found else np.array(found, dtype=float)[:, None]
    if scheme._overrides("chance", "recovery_table"):
        raise SchemeError(
            f"the block code {type(scheme).__name__} overrides chance, but each of its blocks has a chance "
            "of its own; override recovery_table instead"
        )
    if "recovery_table" in scheme._lost:
        return None
    return scheme.recovery_table(scheme.window_probs if window_probs is None else window_probs)


def reply_counts(waiting: WaitingRule, on_time: np.ndarray) -> np.ndarray:
    """(workers + 1,) the distribution of the number of replies, from each worker's chance to be on time."""
    counts = np.minimum(np.arange(len(on_time) + 1), waiting.quorum)
    return np.bincount(counts, count_tables(on_time)[-1], len(counts))


def _estimate(server: Server, replies: Callable[[Plan], list[int]]) -> np.ndarray:
    rounds = server.waiting.arrivals.rounds
    steps = _spread_over(1 if rounds is None else len(rounds))
    weights = 1 / np.bincount(steps)[steps]  # so that each round counts the same, however often it is drawn
    counts = np.zeros(server.scheme._part_count)
    for seed in if_slow(range(ESTIMATE_DRAWS), "estimating the chances of recovery"):
        plan = server.trial_plan(seed, torch.float64, int(steps[seed]))
        counts[list(server.scheme._recovery(replies(plan), plan).parts)] += weights[seed]
    return (counts / weights.sum()).clip(max=1)


def _spread_over(rounds: int) -> np.ndarray:
    """A round for each draw: all of them, or else a random choice, since a trace may be periodic."""
    if rounds > ESTIMATE_DRAWS:
        return np.random.default_rng(0).choice(rounds, ESTIMATE_DRAWS, replace=False)
    return np.arange(ESTIMATE_DRAWS) * rounds // ESTIMATE_DRAWS

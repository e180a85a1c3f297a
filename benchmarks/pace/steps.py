"""The time of a step under each straggler and remedy."""

from __future__ import annotations

import functools
import random
import statistics
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import distributed

from .remedies import FixedSplit, Job, Paced, Plain, Rebalanced, clock
from .workload import Sentences, Workload

CALM, PLAIN, BALANCE, SAMPLING, BOTH, REBALANCER = (
    "no straggler", "plain DDP", "balance", "sampling", "both", "BatchRebalanceSampler",
)  # fmt: skip
REMEDIES: dict[str, Callable[[Job], Plain]] = {
    CALM: Plain,
    PLAIN: Plain,
    BALANCE: functools.partial(Paced, balance=True, sample=False),
    SAMPLING: functools.partial(Paced, balance=False, sample=True),
    BOTH: functools.partial(Paced, balance=True, sample=True),
    REBALANCER: Rebalanced,
    **{f"fixed {part}/32": functools.partial(FixedSplit, part=part) for part in range(2, 16)},
}
#: Steps before timing starts: for the allocator, and for a pace to measure the ranks.
_WARM_UP, _PACED_WARM_UP = 2, 7
#: A slow loader takes this fraction of a calm step to load a usual batch.
_LOADING = 2 / 3


class Scenario(NamedTuple):
    """The remedies take turns of `turn` steps, for `rounds` rounds.

    Attributes:
        busy: The number of busy processes on rank 1's device.
        moving: They move to the other rank in every round.
        uneven: Sentences keep their own lengths.
    """

    remedies: tuple[str, ...]
    busy: int = 0
    moving: bool = False
    slow_loader: bool = False
    broadcast_buffers: bool = True
    uneven: bool = False
    turn: int = 4
    rounds: int = 12


_OURS = (PLAIN, BALANCE, SAMPLING, BOTH)
_LOADER, _LENGTHS = (PLAIN, BALANCE), (BALANCE, REBALANCER)
SCENARIOS = {
    "none": Scenario((BALANCE, BOTH), rounds=30),
    "twice as slow": Scenario((*_OURS, "fixed 9/32", "fixed 10/32", "fixed 11/32"), busy=1),
    "three times as slow": Scenario((*_OURS, "fixed 5/32", "fixed 6/32", "fixed 7/32"), busy=2, rounds=16),
    "slow loader": Scenario(_LOADER, slow_loader=True, broadcast_buffers=False),
    "slow loader, buffers broadcast": Scenario(_LOADER, slow_loader=True),
    "uneven lengths": Scenario(_LENGTHS, uneven=True, rounds=16),
    "uneven lengths, twice as slow": Scenario(_LENGTHS, busy=1, uneven=True, rounds=16),
    "twice as slow, moving": Scenario(_OURS, busy=1, moving=True, turn=5),
}


def timed_steps(remedy: Plain, count: int) -> dict[str, Any]:
    """Some steps in a row, with nothing between them, until both ranks have ended the last."""
    device, steps = remedy.job.workload.device, []
    distributed.barrier()
    start = clock(device)
    for _ in range(count):
        remedy.step()
        steps.append((remedy.examples, remedy.share))
    distributed.barrier()
    seconds, both = clock(device) - start, [list[tuple[int, float]]()] * 2
    distributed.all_gather_object(both, steps)
    return {"seconds": seconds / count, "ranks": both}


def measure(scenario: Scenario, workload: Workload, set_busy: Callable[[int], None]) -> dict[str, Any]:
    """Each remedy's turns, and the diagnosis of `balance`'s pace. All remedies get the same batches."""
    data, rank = (
        Sentences(workload.train, None if scenario.uneven else workload.tokens),
        distributed.get_rank(),
    )
    job = Job(workload, data, broadcast_buffers=scenario.broadcast_buffers)
    remedies = {name: REMEDIES[name](job) for name in (CALM, *scenario.remedies)}
    turns: dict[str, list[dict[str, Any]]] = {name: [] for name in remedies}

    def take_turn(name: str, round: int, steps: int) -> dict[str, Any]:
        slow = name != CALM and rank == (round % 2 if scenario.moving else 1)
        data.delay = _LOADING * calm_step / workload.batch if slow and scenario.slow_loader else 0.0
        set_busy(scenario.busy if slow else 0)
        found = timed_steps(remedies[name], steps)
        set_busy(0)
        return found

    calm_step = statistics.median(take_turn(CALM, 1, 1)["seconds"] for _ in range(_PACED_WARM_UP))
    for name in scenario.remedies:
        steps = _PACED_WARM_UP if isinstance(remedies[name], Paced) else _WARM_UP
        take_turn(name, 1, steps)
        data.delay = 0.0
        remedies[name].skip(_PACED_WARM_UP - steps)
    for round in range(scenario.rounds):
        # In a changing order, since each leaves the caches and the allocator to the next.
        for name in random.Random(round).sample(list(remedies), len(remedies)):
            turns[name].append(take_turn(name, round, scenario.turn))
    paced: Any = remedies.get(BALANCE) or remedies[BOTH]
    diagnosis = paced.pace.report().diagnosis
    for remedy in remedies.values():
        remedy.close()
    if workload.device.type == "cuda":
        torch.cuda.empty_cache()
    return {"turns": turns, "diagnosis": diagnosis}

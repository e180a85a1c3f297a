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
#: By remedy, what `timed_steps` found in each of its turns.
Turns = dict[str, list[dict[str, Any]]]


class Scenario(NamedTuple):
    """The remedies take turns of `turn` steps, round after round, until those have lasted `minutes`.

    Attributes:
        busy: The number of busy processes on rank 1's device.
        moving: They move to the other rank in every round.
        uneven: Sentences keep their own lengths.
        calm_turns: Turns with no straggler in each round. They are cheap, and every ratio shares their noise.
    """

    remedies: tuple[str, ...]
    minutes: float
    busy: int = 0
    moving: bool = False
    slow_loader: bool = False
    broadcast_buffers: bool = True
    uneven: bool = False
    turn: int = 3
    calm_turns: int = 1

    def times(self, length: float) -> Scenario:
        """The same, measured for `length` times as long."""
        return self._replace(minutes=self.minutes * length)


def _fixed(*parts: int) -> tuple[str, ...]:
    return tuple(f"fixed {part}/32" for part in parts)


_OURS = (PLAIN, BALANCE, SAMPLING, BOTH)
SCENARIOS = {
    "none": Scenario((BALANCE, BOTH), 7),
    "twice as slow": Scenario((PLAIN, BALANCE, *_fixed(9, 10, 11)), 10, busy=1, calm_turns=2),
    "three times as slow": Scenario((*_OURS, *_fixed(5, 6, 7)), 22, busy=2, calm_turns=3),
    "slow loader": Scenario((PLAIN, BALANCE), 4, slow_loader=True, broadcast_buffers=False, turn=4),
    "slow loader, buffers broadcast": Scenario((PLAIN, BALANCE), 4, slow_loader=True, turn=4),
    "uneven lengths": Scenario((BALANCE, REBALANCER), 4, uneven=True),
    "uneven lengths, twice as slow": Scenario((BALANCE, REBALANCER), 4, busy=1, uneven=True),
    "twice as slow, moving": Scenario(_OURS, 10, busy=1, moving=True, turn=5, calm_turns=2),
}


def needs_more(scenario: Scenario, turns: Turns) -> bool:
    """Whether these turns are fewer than the scenario asks for. A standard error needs two rounds."""
    seconds = sum(turn["seconds"] * len(turn["ranks"][0]) for each in turns.values() for turn in each)
    return len(turns.get(BALANCE, ())) < 2 or seconds < 60 * scenario.minutes


def timed_steps(remedy: Plain, count: int) -> dict[str, Any]:
    """Some steps in a row, with nothing between them, until both ranks have ended the last."""
    device, steps = remedy.job.workload.device, []
    distributed.barrier()
    start = clock(device)
    for _ in range(count):
        remedy.step()
        steps.append((remedy.examples, remedy.share))
    distributed.barrier()
    seconds, both = clock(device) - start, list[Any]([None, None])
    distributed.all_gather_object(both, (seconds, steps))
    return {"seconds": both[0][0] / count, "ranks": [each for _, each in both]}  # the same on both ranks


def measure(
    scenario: Scenario, workload: Workload, set_busy: Callable[[int], None], earlier: Turns
) -> dict[str, Any]:
    """Each remedy's turns, after any `earlier` ones, and the diagnosis of `balance`'s pace."""
    data = Sentences(workload.train, None if scenario.uneven else workload.tokens)
    rank, round = distributed.get_rank(), len(earlier.get(BALANCE, ()))
    job = Job(workload, data, seed=round, broadcast_buffers=scenario.broadcast_buffers)
    remedies = {name: REMEDIES[name](job) for name in (CALM, *scenario.remedies)}
    turns = {name: list(earlier.get(name, ())) for name in remedies}

    def take_turn(name: str, round: int, steps: int) -> dict[str, Any]:
        slow = name != CALM and rank == (round % 2 if scenario.moving else 1)
        data.delay = _LOADING * calm_step / workload.batch if slow and scenario.slow_loader else 0.0
        set_busy(scenario.busy if slow else 0)
        found = timed_steps(remedies[name], steps)
        set_busy(0)
        return found

    calm_step = statistics.median(take_turn(CALM, round - 1, 1)["seconds"] for _ in range(_PACED_WARM_UP))
    for name in scenario.remedies:
        steps = _PACED_WARM_UP if isinstance(remedies[name], Paced) else _WARM_UP
        take_turn(name, round - 1, steps)
        data.delay = 0.0
        remedies[name].skip(_PACED_WARM_UP - steps)  # so that all get the same batches
    names = [CALM] * scenario.calm_turns + list(scenario.remedies)
    while needs_more(scenario, turns):
        # In a changing order, since each leaves the caches and the allocator to the next.
        for name in random.Random(round).sample(names, len(names)):
            turns[name].append(take_turn(name, round, scenario.turn))
        round += 1
    paced: Any = remedies[BALANCE]
    diagnosis = paced.pace.report().diagnosis
    for remedy in remedies.values():
        remedy.close()
    if workload.device.type == "cuda":
        torch.cuda.empty_cache()
    return {"turns": turns, "diagnosis": diagnosis}

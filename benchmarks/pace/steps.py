"""The time of a step under each straggler and remedy."""

from __future__ import annotations

import collections
import functools
import random
import statistics
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import distributed

from .remedies import FixedSplit, Job, OneBatch, Paced, Plain, Rebalanced, Stepping, clock
from .sending import counting_bytes
from .workload import Sentences, Workload

CALM, PLAIN, BALANCE, SAMPLING, REBALANCER = (
    "no straggler", "plain DDP", "balance", "sampling", "BatchRebalanceSampler",
)  # fmt: skip
STEPS, CLAIMING, ONE_BATCH = "steps", "steps, no hand-over", "one large batch"
REMEDIES: dict[str, Callable[[Job], Plain]] = {
    CALM: Plain,
    PLAIN: Plain,
    BALANCE: functools.partial(Paced, balance=True, sample=False),
    SAMPLING: functools.partial(Paced, balance=False, sample=True),
    REBALANCER: Rebalanced,
    STEPS: functools.partial(Stepping, hand_over=True),
    CLAIMING: functools.partial(Stepping, hand_over=False),
    ONE_BATCH: OneBatch,
    **{f"fixed {part}/32": functools.partial(FixedSplit, part=part) for part in range(2, 16)},
}
#: Steps before timing starts: for the allocator, and for a pace to measure the ranks.
_WARM_UP, _PACED_WARM_UP = 2, 5
#: A step of micro-batches has this many, each of this fraction of the workload's batch.
#: Their loader has one worker.
_MICRO_BATCHES, _MICRO_FRACTION = 8, 1 / 4
#: Most rounds time only the figures that need the smallest error, and leave the other remedies out.
_FULL_AT_FIRST, _FULL_EVERY = 3, 4
#: By remedy, what `timed_steps` found in its turn.
Round = dict[str, dict[str, Any]]


class Scenario(NamedTuple):
    """The remedies take turns of `turn` steps, round after round, until those have lasted `minutes`.

    Attributes:
        busy: The number of busy processes on rank 1's device.
        moving: They move to the other rank in each of a remedy's turns.
        loading: Rank 1's loader takes this many calm steps to load a step's examples.
        uneven: Sentences keep their own lengths.
    """

    remedies: tuple[str, ...]
    minutes: float
    busy: int = 0
    moving: bool = False
    loading: float = 0.0
    uneven: bool = False
    turn: int = 3

    def times(self, length: float) -> Scenario:
        """The same, measured for `length` times as long."""
        return self._replace(minutes=self.minutes * length)


def _fixed(*parts: int) -> tuple[str, ...]:
    return tuple(f"fixed {part}/32" for part in parts)


_EXACT = (PLAIN, BALANCE, STEPS, CLAIMING)
SCENARIOS = {
    "micro-batches, none": Scenario((BALANCE, STEPS, CLAIMING, ONE_BATCH), 4, turn=2),
    "micro-batches, twice as slow": Scenario(_EXACT, 5, busy=1, turn=2),
    "micro-batches, three times as slow": Scenario(_EXACT, 6, busy=2, turn=2),
    "micro-batches, twice as slow, moving": Scenario(_EXACT, 5, busy=1, moving=True, turn=2),
    "micro-batches, slow loader": Scenario(_EXACT, 2, loading=2),
    "micro-batches, uneven lengths": Scenario((BALANCE, STEPS, CLAIMING), 1.5, uneven=True, turn=2),
    "three times as slow": Scenario((PLAIN, BALANCE, SAMPLING, *_fixed(5, 8)), 4, busy=2),
    "uneven lengths": Scenario((BALANCE, REBALANCER), 1.5, uneven=True),
    "uneven lengths, twice as slow": Scenario((BALANCE, REBALANCER), 1.5, busy=1, uneven=True),
    "twice as slow, moving": Scenario((PLAIN, BALANCE, SAMPLING), 2, busy=1, moving=True, turn=5),
}


def needs_more(scenario: Scenario, rounds: list[Round]) -> bool:
    """Whether the scenario asks for more rounds than these."""
    seconds = scenario.turn * sum(turn["seconds"] for each in rounds for turn in each.values())
    return len(rounds) < _FULL_AT_FIRST or seconds < 60 * scenario.minutes


def paired_seconds(rounds: list[Round], name: str, base: str) -> np.ndarray:
    """(2, rounds) the step of two remedies, in the rounds that both took part in."""
    return np.array([[r[name]["seconds"], r[base]["seconds"]] for r in rounds if name in r and base in r]).T


def best_fixed_split(rounds: list[Round]) -> str | None:
    """Each is judged against `balance` in its own rounds, since the machine's speed drifts."""
    names = [name for each in rounds[:1] for name in each if name.startswith("fixed")]
    return min(names, key=lambda n: np.divide(*paired_seconds(rounds, n, BALANCE).sum(1)), default=None)


def _next_round(scenario: Scenario, rounds: list[Round]) -> list[str]:
    """Who takes a turn. The order changes, since each leaves the caches and the allocator to the next."""
    names, best = [CALM, *scenario.remedies], best_fixed_split(rounds)
    if len(rounds) >= _FULL_AT_FIRST and len(rounds) % _FULL_EVERY:
        if STEPS in names and not (scenario.loading or scenario.uneven):
            names = [CALM, STEPS]
        elif best:
            names = [CALM, BALANCE, best]
    return random.Random(len(rounds)).sample(names, len(names))


def timed_steps(remedy: Plain, count: int) -> dict[str, Any]:
    """Some steps in a row, with nothing between them, until both ranks have ended the last."""
    device, steps = remedy.job.workload.device, []
    distributed.barrier()
    start = clock(device)
    with counting_bytes() as sent:
        for _ in range(count):
            remedy.step()
            steps.append((remedy.examples, remedy.share))
    distributed.barrier()
    seconds, both = clock(device) - start, list[Any]([None, None])
    distributed.all_gather_object(both, (seconds, steps, sum(sent)))
    times, ranks, posted = zip(*both, strict=True)
    return {"seconds": times[0] / count, "ranks": ranks, "bytes": sum(posted) / count}  # the same on both


def measure(
    scenario: Scenario, workload: Workload, set_busy: Callable[[int], None], earlier: list[Round]
) -> dict[str, Any]:
    """The rounds, from the `earlier` ones on."""
    data = Sentences(workload.train, None if scenario.uneven else workload.tokens)
    rank, rounds = distributed.get_rank(), list(earlier)
    job = Job(workload, data, seed=len(rounds))
    if STEPS in scenario.remedies:
        batch = int(workload.batch * _MICRO_FRACTION)
        job = job._replace(accumulate=_MICRO_BATCHES, batch=batch, workers=1)
    examples, moves = job.accumulate * (job.batch or workload.batch), collections.Counter[str]()
    remedies = {name: REMEDIES[name](job) for name in (CALM, *scenario.remedies)}

    def take_turn(name: str, steps: int) -> dict[str, Any]:
        moves[name] += 1
        slow = name != CALM and rank == (moves[name] % 2 if scenario.moving else 1)
        data.delay.fill_(scenario.loading * calm_step / examples if slow else 0.0)
        set_busy(scenario.busy if slow else 0)
        found = timed_steps(remedies[name], steps)
        set_busy(0)
        return found

    calm_step = statistics.median(take_turn(CALM, 1)["seconds"] for _ in range(_PACED_WARM_UP))
    for name in scenario.remedies:
        steps = _PACED_WARM_UP if isinstance(remedies[name], Paced) else _WARM_UP
        take_turn(name, steps)
        data.delay.zero_()
        remedies[name].skip(_PACED_WARM_UP - steps)  # so that all get the same batches
    while needs_more(scenario, rounds):
        names = _next_round(scenario, rounds)
        rounds.append({name: take_turn(name, scenario.turn) for name in names})
    for remedy in remedies.values():
        remedy.close()
    if workload.device.type == "cuda":
        torch.cuda.empty_cache()
    return {"rounds": rounds}

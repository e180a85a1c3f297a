"""The time of a step under each straggler and remedy."""

from __future__ import annotations

import functools
import random
import statistics
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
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
#: The race of `balance` and the best fixed split is close, so most rounds leave the other remedies out.
_FULL_AT_FIRST, _FULL_EVERY = 3, 4
#: By remedy, what `timed_steps` found in its turn.
Round = dict[str, dict[str, Any]]


class Scenario(NamedTuple):
    """The remedies take turns of `turn` steps, round after round, until those have lasted `minutes`.

    Attributes:
        busy: The number of busy processes on rank 1's device.
        moving: They move to the other rank in every round.
        uneven: Sentences keep their own lengths.
    """

    remedies: tuple[str, ...]
    minutes: float
    busy: int = 0
    moving: bool = False
    slow_loader: bool = False
    broadcast_buffers: bool = True
    uneven: bool = False
    turn: int = 3

    def times(self, length: float) -> Scenario:
        """The same, measured for `length` times as long."""
        return self._replace(minutes=self.minutes * length)


def _fixed(*parts: int) -> tuple[str, ...]:
    return tuple(f"fixed {part}/32" for part in parts)


_OURS = (PLAIN, BALANCE, SAMPLING, BOTH)
SCENARIOS = {
    "none": Scenario((BALANCE, BOTH), 7),
    "twice as slow": Scenario((PLAIN, BALANCE, *_fixed(9, 10, 11)), 15, busy=1),
    "three times as slow": Scenario((*_OURS, *_fixed(5, 6, 7)), 22, busy=2),
    "slow loader": Scenario((PLAIN, BALANCE), 7, slow_loader=True, broadcast_buffers=False),
    "slow loader, buffers broadcast": Scenario((PLAIN, BALANCE), 4, slow_loader=True),
    "uneven lengths": Scenario((BALANCE, REBALANCER), 4, uneven=True),
    "uneven lengths, twice as slow": Scenario((BALANCE, REBALANCER), 4, busy=1, uneven=True),
    "twice as slow, moving": Scenario(_OURS, 9, busy=1, moving=True, turn=5),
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
    if best and len(rounds) >= _FULL_AT_FIRST and len(rounds) % _FULL_EVERY:
        names = [CALM, BALANCE, best]
    return random.Random(len(rounds)).sample(names, len(names))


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
    scenario: Scenario, workload: Workload, set_busy: Callable[[int], None], earlier: list[Round]
) -> dict[str, Any]:
    """The rounds, from the `earlier` ones on, and the diagnosis of `balance`'s pace."""
    data = Sentences(workload.train, None if scenario.uneven else workload.tokens)
    rank, rounds = distributed.get_rank(), list(earlier)
    job = Job(workload, data, seed=len(rounds), broadcast_buffers=scenario.broadcast_buffers)
    remedies = {name: REMEDIES[name](job) for name in (CALM, *scenario.remedies)}

    def take_turn(name: str, round: int, steps: int) -> dict[str, Any]:
        slow = name != CALM and rank == (round % 2 if scenario.moving else 1)
        data.delay = _LOADING * calm_step / workload.batch if slow and scenario.slow_loader else 0.0
        set_busy(scenario.busy if slow else 0)
        found = timed_steps(remedies[name], steps)
        set_busy(0)
        return found

    calm_step = statistics.median(take_turn(CALM, 0, 1)["seconds"] for _ in range(_PACED_WARM_UP))
    for name in scenario.remedies:
        steps = _PACED_WARM_UP if isinstance(remedies[name], Paced) else _WARM_UP
        take_turn(name, len(rounds) - 1, steps)
        data.delay = 0.0
        remedies[name].skip(_PACED_WARM_UP - steps)  # so that all get the same batches
    while needs_more(scenario, rounds):
        names = _next_round(scenario, rounds)
        rounds.append({name: take_turn(name, len(rounds), scenario.turn) for name in names})
    paced: Any = remedies[BALANCE]
    diagnosis = paced.pace.report().diagnosis
    for remedy in remedies.values():
        remedy.close()
    if workload.device.type == "cuda":
        torch.cuda.empty_cache()
    return {"rounds": rounds, "diagnosis": diagnosis}

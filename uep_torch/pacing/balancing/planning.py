"""Measuring a rank's cost, and deciding when the measurements justify a new split."""

from __future__ import annotations

import collections
import math
import statistics
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..timing.timeline import StepTimes
from .splitting import BatchSplit, Cost, Problem

#: A split changes at once if the median of this many steps shows that it would shorten a step this much.
_QUICK_STEPS, _QUICK_GAIN = 3, 1.15
#: A smaller gain must hold for the median since the last change, by two standard errors more than this.
_STEADY_STEPS, _STEADY_GAIN = 8, 1.02
_STEPS_KEPT = 32
#: The last few steps stand for a rank's speed only if they differ from the rest by this many deviations.
_CHANGE = 3
#: After a split that gained nothing, batches stay even for this many, and twice as many each further time.
_FIRST_PAUSE = 32
#: A smaller gain counts as nothing, since the even split was timed in a few steps, often a job's first ones.
_SHOWN_GAIN = 1.05


class Estimate(NamedTuple):
    """What a rank has measured of itself.

    Attributes:
        quick: Its cost in the last few steps if that has clearly changed, and otherwise in all recent ones.
        steady: Its median cost under the plan `version`, or None if that has had too few steps.
        error: The relative standard error of that median.
        met: The ranks meet before the forward pass.
        seconds: The medians of its own time for a batch: in its last few steps, and in its last steady ones.
        oldest: The version of the plan of the first of those steady steps, or -1 if there are too few.
    """

    quick: Cost
    steady: Cost | None
    error: float
    version: int
    met: bool
    seconds: Sequence[float] = (0.0, 0.0)
    oldest: int = -1

    @classmethod
    def parse(cls, values: list[Any]) -> Estimate:
        """From its JSON form."""
        quick, steady, *rest = values
        return cls(Cost(*quick), Cost(*steady) if steady else None, *rest)


class SplitPlan(NamedTuple):
    """The costs by which batches are split, until they are shown to be wrong.

    Attributes:
        even_seconds: What a batch took when the split was last even.
        uneven_since: The first version after that, or 0 once the uneven split has shown a gain.
        pause, pauses: The batches for which the split has yet to stay even, and how often one was undone.
    """

    costs: Sequence[Cost]
    version: int = 0
    met: bool = False
    even_seconds: float = 0.0
    uneven_since: int = 0
    pause: int = 0
    pauses: int = 0

    @classmethod
    def parse(cls, values: list[Any]) -> SplitPlan:
        """From its JSON form."""
        return cls([Cost(*each) for each in values[0]], *values[1:])


class Meter:
    """Follows this rank's cost."""

    def __init__(self) -> None:
        self._steps: collections.deque[tuple[int, Cost, float]] = collections.deque(maxlen=_STEPS_KEPT)
        self._seconds: collections.deque[float] = collections.deque(maxlen=_STEADY_STEPS)
        self._met: collections.deque[bool] = collections.deque(maxlen=_QUICK_STEPS)

    def learn(self, version: int, step: StepTimes, batches: int) -> Estimate | None:
        """Take in a step of this many batches."""
        data = 0.0 if step.data_is_shared else step.first_data
        later_data = 0.0 if step.data_is_shared else step.data - step.first_data
        compute = max(step.forward + step.exact_backward + later_data, 1e-9)
        cost = Cost(step.optimizer / batches, data / step.examples, compute / step.work)
        self._steps.append((version, cost, (data + compute) / step.work))
        self._met.append(step.met)
        self._seconds.append((step.optimizer + data + compute) / batches)
        if len(self._steps) < _QUICK_STEPS:
            return None
        # Steps that vary by themselves, as with uneven lengths, must not be taken for a change of speed.
        _, costs, totals = zip(*self._steps, strict=True)
        change = statistics.median(totals[-_QUICK_STEPS:]) / statistics.median(totals) - 1
        quick = _median_cost(costs[-_QUICK_STEPS:] if abs(change) > _CHANGE * _scatter(totals) else costs)
        seconds = statistics.median(list(self._seconds)[-_QUICK_STEPS:]), statistics.median(self._seconds)
        oldest = self._steps[-_STEADY_STEPS][0] if len(self._steps) >= _STEADY_STEPS else -1
        since = [each for each in self._steps if each[0] == version]
        if len(since) < _STEADY_STEPS:
            return Estimate(quick, None, 0.0, version, all(self._met), seconds, oldest)
        _, costs, totals = zip(*since, strict=True)
        error = 1.25 * _scatter(totals) / math.sqrt(len(since))
        return Estimate(quick, _median_cost(costs), error, version, all(self._met), seconds, oldest)


def _median_cost(costs: Sequence[Cost]) -> Cost:
    """Medians, so that one long pause does not count."""
    return Cost(*np.median(costs, 0).tolist())


def _scatter(values: Sequence[float]) -> float:
    """The relative standard deviation, estimated from the median deviation."""
    middle = statistics.median(values)
    return 1.48 * statistics.median(abs(each / middle - 1) for each in values)


def revised(plan: SplitPlan, estimates: Sequence[Estimate | None], problem: Problem) -> SplitPlan:
    """The plan for the next batch: the same one, unless another would clearly make steps shorter."""
    known = [each for each in estimates if each is not None]
    if len(known) < len(estimates):
        return plan
    even, lately = [Cost()] * len(known), max(each.seconds[0] for each in known)
    if plan.uneven_since and min(each.oldest for each in known) >= plan.uneven_since:
        if max(each.seconds[1] for each in known) * _SHOWN_GAIN > plan.even_seconds:
            pause = _FIRST_PAUSE << plan.pauses
            return SplitPlan(even, plan.version + 1, plan.met, plan.even_seconds, 0, pause, plan.pauses + 1)
        plan = plan._replace(uneven_since=0)
    # A pause ends early if the even split has become much slower than when it was tried.
    if plan.pause and lately <= plan.even_seconds * _QUICK_GAIN**2:
        return plan._replace(pause=plan.pause - 1)
    met = all(each.met for each in known)
    if (costs := _better_costs(plan, known, problem._replace(met=met))) is None:
        return plan
    plan = plan._replace(version=plan.version + 1, met=met, pause=0)
    if costs == even:
        return plan._replace(costs=costs, uneven_since=0)
    if list(plan.costs) == even:
        return plan._replace(costs=costs, even_seconds=lately, uneven_since=plan.version)
    return plan._replace(costs=costs)


def _better_costs(plan: SplitPlan, known: Sequence[Estimate], problem: Problem) -> list[Cost] | None:
    even, current = [Cost()] * len(known), problem._replace(met=plan.met).solve(plan.costs)
    is_even = list(plan.costs) == even
    evidence = [([each.quick for each in known], _QUICK_GAIN, False)]
    if len(steady := [e.steady for e in known if e.steady and e.version == plan.version]) == len(known):
        evidence.append((steady, _STEADY_GAIN + 2 * max(each.error for each in known), True))
    even_split = current if is_even else problem.solve(even)
    for costs, gain, is_steady in evidence:
        now, best = problem.seconds(costs, current), problem.seconds(costs, problem.solve(costs))
        even_will_do = problem.seconds(costs, even_split) <= best * (gain if is_steady else _STEADY_GAIN)
        if now > best * gain or (is_steady and even_will_do and not is_even):
            return even if even_will_do else costs
    return None


def limit_of(plan: SplitPlan, problem: Problem, split: BatchSplit) -> str:
    """What keeps the slowest rank from getting fewer examples, in words, or "" if nothing does."""
    if plan.version < 0:
        return "pace.balance keeps the batches even until the loop has shown that it fits, on every rank."
    if plan.pause:
        return "Giving it fewer examples gained nothing, so pace.balance has undone that. Check its device."
    slowest = max(range(len(plan.costs)), key=lambda rank: plan.costs[rank].data + plan.costs[rank].compute)
    step, size = problem.multiple_of, split.sizes[slowest]
    if min(split.sizes) - step < problem.least:
        return f"Its batch cannot be made smaller than {min(split.sizes)}. Use uep.steps."
    if plan.uneven_since:
        return "pace.balance is trying fewer examples for it, and will undo that if it gains nothing."
    others = (bound - split.sizes[rank] for rank, bound in enumerate(problem.most) if rank != slowest)
    if max(others) < step:
        return (
            f"It has {size} examples, and the other ranks are at their `most`. Raise that, or use uep.steps."
        )
    return ""

"""A rank's step as a row of timed intervals, and the figures that follow from them."""

from __future__ import annotations

import collections
import statistics
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from .stopwatch import Mark

#: A rank is on time up to this many times the deadline, or this many seconds past it, whichever is more.
DEAD_BAND, DEAD_SECONDS = 1.15, 0.005
#: What a rank may be doing. `data` is any time before a forward pass that is not the optimizer's, and
#: `loss` is the time between the two passes.
OPTIMIZER, DATA, FORWARD, LOSS, BACKWARD, WAITING = (
    "optimizer",
    "data",
    "forward",
    "loss",
    "backward",
    "waiting",
)


def is_late(seconds: float, deadline: float, band: float = DEAD_BAND) -> bool:
    return seconds > max(deadline * band, deadline + DEAD_SECONDS)


class Timing(NamedTuple):
    """The seconds of some forward passes and of their backward passes, and the share that those kept."""

    forward: float
    backward: float
    share: float


class Arrival(NamedTuple):
    """A rank's seconds as its backward pass starts: in all since the ranks last met, and in the forward."""

    total: float
    forward: float


class Standing(NamedTuple):
    """This rank and the others at the same point of the same step. With a fixed deadline there are none."""

    own: Arrival
    others: Sequence[Arrival] = ()


@dataclass(eq=False)
class Call:
    """One forward pass with gradients enabled.

    Attributes:
        examples: The first dimension of its first input, unless a remedy knows better.
        work: Its padded tokens, if they are known.
        batch: Any object that is the same for the passes over one batch, if that is known.
        used: A backward pass has reached it.
    """

    examples: int
    work: float | None = None
    batch: object = None
    used: bool = False


class Interval(NamedTuple):
    """A stretch of one activity.

    Attributes:
        collective: A collective began in it, so the ranks may have waited for each other.
        interrupted: It held an evaluation, or the saving of a checkpoint.
    """

    activity: str
    start: Mark
    end: Mark
    collective: bool
    interrupted: bool
    call: Call | None


@dataclass
class MicroBatch:
    """Some forward passes, and then their backward passes."""

    intervals: list[Interval] = field(default_factory=list)
    calls: list[Call] = field(default_factory=list)
    backward_passes: int = 0
    share: float = 1.0


@dataclass
class TimedStep:
    """All that a rank does from one all-reduce of the gradients to the next.

    Attributes:
        name: The same on all ranks. It is given as the first backward pass starts.
        all_reduced: It ended in an all-reduce, so the other ranks have done it too.
        reduced_apart: That all-reduce came after all of its backward passes, as it does in `uep.steps`.
        timed: False if the rank's own time cannot be told from its waiting.
    """

    micro_batches: list[MicroBatch] = field(default_factory=lambda: [MicroBatch()])
    name: str = ""
    all_reduced: bool = False
    reduced_apart: bool = False
    timed: bool = True

    @property
    def intervals(self) -> list[Interval]:
        return [interval for each in self.micro_batches for interval in each.intervals]

    @property
    def used_calls(self) -> list[Call]:
        return [call for each in self.micro_batches for call in each.calls if call.used]

    @property
    def is_finished(self) -> bool:
        """Whether the device has got to the end of the latest interval."""
        return self.intervals[-1].end.query()


class StepTimes(NamedTuple):
    """The seconds of a finished step, as a rank posts them to the others.

    Attributes:
        forward: It includes the computing of the loss.
        exact_backward: What `backward` would have been with no sampling.
        examples, work: The size of its batches, in examples and in padded tokens if lengths are known.
        until_backward, passes: The two fields of its `Arrival`, with all micro-batches taken together.
        first_data: The part of `data` that came before the first forward pass.
        met: The ranks waited for each other before the forward pass, as they do to broadcast buffers.
        data_is_shared: `data` held a collective of the user's, so some of it may be waiting.
        in_step: It held some collective.
        reduced_apart: As in `TimedStep`.
    """

    name: str
    optimizer: float = 0.0
    data: float = 0.0
    forward: float = 0.0
    backward: float = 0.0
    waiting: float = 0.0
    exact_backward: float = 0.0
    examples: int = 0
    work: float = 0.0
    share: float = 1.0
    until_backward: float = 0.0
    passes: float = 0.0
    first_data: float = 0.0
    met: bool = False
    data_is_shared: bool = False
    in_step: bool = False
    reduced_apart: bool = False

    @property
    def own(self) -> float:
        return self.optimizer + self.data + self.forward + self.backward

    @property
    def arrival(self) -> Arrival:
        return Arrival(self.until_backward, self.passes)


class Accountant:
    """Turns intervals into seconds. An interrupted one counts for what its activity usually takes."""

    def __init__(self) -> None:
        self._usual: dict[str, collections.deque[float]] = collections.defaultdict(
            lambda: collections.deque(maxlen=9)
        )

    def arrival(self, step: TimedStep, counted: Collection[Call]) -> Arrival:
        """Where an unfinished step stands. `counted` are the forward passes of its last micro-batch."""
        calls = {*step.used_calls, *counted}
        forward = self._total(step.micro_batches[-1].intervals, calls, FORWARD)
        return Arrival(self._since_meeting(step.intervals, calls), forward)

    def timings(self, step: TimedStep) -> list[Timing]:
        """The two passes of each micro-batch of a finished step."""
        calls = set(step.used_calls)
        return [
            Timing(
                self._total(each.intervals, calls, FORWARD),
                self._total(each.intervals, calls, BACKWARD),
                each.share,
            )
            for each in step.micro_batches
        ]

    def times(self, step: TimedStep, exact_backward: float) -> StepTimes:
        """The figures of a finished step."""
        intervals, calls = step.intervals, set(step.used_calls)
        before = [each for each in step.micro_batches[0].intervals if each.activity in (OPTIMIZER, DATA)]
        last_backward = max(at for at, each in enumerate(intervals) if each.activity == BACKWARD)
        leading = [each for each in intervals[:last_backward] if each.activity != BACKWARD]
        distinct = {call.batch or call: call for call in calls}.values()  # a batch may have several passes
        # The gradients may be reduced in or before the optimizer, and a rank then waits for the others there.
        shared = [each for each in intervals if each.activity == OPTIMIZER and each.collective]
        reducing = self._total(shared, calls, OPTIMIZER)
        found = StepTimes(
            name=step.name,
            optimizer=max(0.0, self._total(intervals, calls, OPTIMIZER) - reducing),
            data=self._total(intervals, calls, DATA),
            forward=self._total(intervals, calls, FORWARD, LOSS),
            backward=self._total(intervals, calls, BACKWARD),
            waiting=self._total(intervals, calls, WAITING) + reducing,
            exact_backward=exact_backward,
            examples=sum(call.examples for call in distinct),
            work=sum(call.work or call.examples for call in distinct),
            share=statistics.fmean(each.share for each in step.micro_batches),
            until_backward=self._since_meeting(leading, calls),
            passes=self._total(intervals, calls, FORWARD),
            first_data=self._total(before, calls, DATA),
            met=any(each.collective and each.activity != OPTIMIZER for each in leading),
            data_is_shared=any(each.collective and each.activity == DATA for each in intervals),
            in_step=any(each.collective for each in intervals),
            reduced_apart=step.reduced_apart,
        )
        for each in intervals:
            if not each.interrupted:
                self._usual[each.activity].append(self._seconds(each, calls))
        return found

    def _since_meeting(self, intervals: list[Interval], calls: Collection[Call]) -> float:
        """The rank's own seconds since it last waited for the others. Earlier ones cannot be won back."""
        total = 0.0
        for each in intervals:
            if each.collective and each.activity != BACKWARD:
                total = 0.0
            elif each.activity != WAITING:
                total += self._seconds(each, calls)
        return total

    def _total(self, intervals: list[Interval], calls: Collection[Call], *activities: str) -> float:
        return sum(self._seconds(each, calls) for each in intervals if each.activity in activities)

    def _seconds(self, interval: Interval, calls: Collection[Call]) -> float:
        if interval.call is not None and interval.call not in calls:
            return 0.0
        seconds = interval.start.elapsed_time(interval.end) / 1e3
        if interval.interrupted:
            return min(seconds, statistics.median(self._usual[interval.activity] or [0.0]))
        return seconds

"""How much of its batch a rank should keep in the backward pass. It is arithmetic, and reads no clock."""

from __future__ import annotations

import collections
import math
import statistics
from collections.abc import Sequence
from typing import NamedTuple

from ..timing.timeline import DEAD_BAND, Standing, Timing, is_late
from .jitter import Jitter

#: A rank that was late in this many steps in a row is slow, and no longer gets so wide a dead band.
LASTING, _NARROW_BAND = 4, 1.05
#: Lateness must also exceed this many standard deviations of the timing noise, or half as many if it lasts.
_NOISE_MARGIN = 4
#: Exact steps that are timed before the first decision. The very first is slow, and a median sets it aside.
WARM_UP = 3
#: Exact steps that are kept, for the cost of a backward pass.
_RECENT = 15
#: Sampled steps in a row before an exact one renews that cost: at first, and at most.
_FIRST_RENEWAL, _LAST_RENEWAL = 6, 100
#: Until it is measured, this fraction of a backward pass is taken to be in the products that are sampled.
_FIRST_GUESS, _GUESS_WEIGHT = 0.75, 0.05
#: Decay of the running estimate of that fraction, per step.
_DECAY = 0.9
#: Under this fraction, sampling adds noise and saves no time, so it pauses.
_NOT_WORTH_IT = 0.1
#: If a sampled pass takes this many times an exact one, the other ranks pause too.
_HARMFUL = 1.5
#: A pause lasts at least this many steps, and long enough that retries waste at most 1 %. Each one doubles.
_SHORTEST_PAUSE, _PAUSE_PER_STEP_LOST = 8, 100


class Decision(NamedTuple):
    """What a backward pass does.

    Attributes:
        share: The fraction of the batch that it keeps.
        slowness: The time that this step would take if it were exact, over the deadline.
        beyond_help: The rank is late, and will be so even after any sampling.
    """

    share: float = 1.0
    slowness: float = 1.0
    beyond_help: bool = False


class Controller:
    """Predicts a backward pass from its forward pass: forward · ratio · (1 − saving · (1 − share)).

    Args:
        deadline: Seconds for the two passes, or None for the time of the median rank.
    """

    def __init__(self, least_share: float, deadline: float | None = None) -> None:
        self.least_share, self.deadline = least_share, deadline
        self._ratios: collections.deque[float] = collections.deque(maxlen=_RECENT)
        self._jitter = Jitter()
        self._skipped_squared = self._skipped_by_saved = 0.0
        self._sampled_in_a_row, self._renewal, self._must_renew = 0, _FIRST_RENEWAL, False
        self._pause_left = self._pauses = self._harms = 0

    @property
    def ratio(self) -> float:
        """An exact backward pass over its forward pass."""
        return statistics.median(self._ratios)

    @property
    def saving(self) -> float:
        """The fraction of a backward pass that a share of 0 would save, by least squares."""
        evidence = self._skipped_by_saved + _GUESS_WEIGHT * _FIRST_GUESS
        return min(1.0, evidence / (self._skipped_squared + _GUESS_WEIGHT))

    @property
    def may_sample(self) -> bool:
        return self.least_share < 1 and not self._pause_left

    @property
    def pause(self) -> tuple[int, int]:
        """How often sampling has been found harmful, and the steps that are left of the present pause."""
        return self._harms, self._pause_left

    def join_pause(self, harms: int, steps_left: int) -> None:
        """Take over another rank's pause. Otherwise each rank's own failed try would hold up the job."""
        if harms > self._harms:
            self._harms, self._pause_left, self._pauses = harms, steps_left, max(self._pauses, harms)

    def exact_backward(self, timing: Timing) -> float:
        """The seconds that a backward pass would have taken if it were exact."""
        return timing.backward if timing.share == 1 or not self._ratios else timing.forward * self.ratio

    def learn(self, timing: Timing) -> None:
        if not (timing.forward > 0 and timing.backward > 0):
            return
        self._skipped_squared *= _DECAY
        self._skipped_by_saved *= _DECAY
        if timing.share == 1:
            self._learn_from_exact(timing)
        elif not self._pause_left:  # on an accelerator, steps from before the pause may still come in
            self._learn_from_sampled(timing)

    def _learn_from_exact(self, timing: Timing) -> None:
        ratio = timing.backward / timing.forward
        self._pause_left = max(0, self._pause_left - 1)
        if self._must_renew and not 0.75 < ratio / self.ratio < 1.33:
            self._ratios.clear()  # they are out of date, so warm up again
            self._skipped_squared = self._skipped_by_saved = 0.0
        self._must_renew = False
        if len(self._ratios) >= WARM_UP:
            self._jitter.learn(timing.forward, ratio / self.ratio)
        self._ratios.append(ratio)

    def _learn_from_sampled(self, timing: Timing) -> None:
        if len(self._ratios) < WARM_UP:
            return
        exact = timing.forward * self.ratio
        self._skipped_squared += (1 - timing.share) ** 2
        self._skipped_by_saved += (1 - timing.share) * (1 - timing.backward / exact)
        if self.saving < _NOT_WORTH_IT:
            steps_lost = (timing.backward - exact) / (timing.forward + exact) * max(1, self._sampled_in_a_row)
            self._pause_left = (
                math.ceil(max(_SHORTEST_PAUSE, _PAUSE_PER_STEP_LOST * steps_lost)) << self._pauses
            )
            self._pauses += 1
            self._harms += timing.backward > _HARMFUL * exact
            self._skipped_squared = self._skipped_by_saved = 0.0

    def decide(self, now: Standing | None, recent: Sequence[Standing], *, behind: bool = False) -> Decision:
        """The share at which this step ends at the deadline.

        Args:
            now: This very step, or None if it cannot be read. Then only lasting slowness is answered.
            recent: The latest finished steps, oldest first.
            behind: An earlier micro-batch of this step was late.
        """
        decision = (
            self._decision(now, recent[-LASTING:], behind) if len(self._ratios) >= WARM_UP else Decision()
        )
        if decision.share == 1:
            self._sampled_in_a_row = 0
        elif self._sampled_in_a_row >= self._renewal:
            self._sampled_in_a_row, self._must_renew = 0, True
            self._renewal = min(4 * self._renewal, _LAST_RENEWAL)
            return decision._replace(share=1.0)
        else:
            self._sampled_in_a_row += 1
        return decision

    def _decision(self, now: Standing | None, recent: Sequence[Standing], behind: bool) -> Decision:
        lasting = len(recent) == LASTING and all(
            is_late(*self._ends(each), self._band(LASTING)) for each in recent
        )
        if now is None and not recent:
            return Decision()
        step = now or sorted(recent, key=lambda each: _over(*self._ends(each)))[(len(recent) - 1) // 2]
        (exact, deadline), backward = self._ends(step), step.own.forward * self.ratio
        if self.deadline:
            band = DEAD_BAND
        elif behind:
            band = 1.0
        else:
            band = _NARROW_BAND if lasting else self._band(1)
        if not ((now or lasting) and is_late(exact, deadline, band) and backward > 0):
            return Decision(1.0, _over(exact, deadline))
        most_saved = backward * max(self.saving, _NOT_WORTH_IT)
        share = max(self.least_share, 1 - (exact - deadline) / most_saved) if self.may_sample else 1.0
        return Decision(share, _over(exact, deadline), is_late(exact - most_saved * (1 - share), deadline))

    def _band(self, steps: int) -> float:
        """How many times the deadline a rank may take, in this many steps in a row, and not be late."""
        if self.deadline:
            return DEAD_BAND
        return max(DEAD_BAND, math.exp(_NOISE_MARGIN * self._jitter.noise / math.sqrt(steps)))

    def _ends(self, step: Standing) -> tuple[float, float]:
        """When this rank's exact step would end, and when it should."""
        ratio = self.ratio
        if self.deadline:
            return step.own.forward * (1 + ratio), self.deadline
        ends = [each.total + ratio * each.forward for each in (step.own, *step.others)]
        return ends[0], statistics.median_low(ends)


def _over(seconds: float, deadline: float) -> float:
    return seconds / deadline if deadline > 0 else 1.0

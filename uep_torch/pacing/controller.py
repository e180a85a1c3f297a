"""How much of its products a rank should do. It is arithmetic on seconds, and reads no clock."""

from __future__ import annotations

import collections
import statistics
from typing import NamedTuple

#: A rank is on time up to this many times the deadline, or this many seconds past it, whichever is more.
DEAD_BAND, DEAD_SECONDS = 1.15, 0.005
#: Exact steps that are timed before the first decision. The very first is slow, and a median sets it aside.
WARM_UP = 3
#: Steps behind a rank's time, and behind what its exact backward pass costs.
_RECENT = 9
#: Until it is measured, this share of a backward pass is taken to lie in its products.
_FIRST_GUESS, _GUESS_WEIGHT = 0.75, 0.05
#: What is kept, at each step, of the evidence on that share.
_MEMORY = 0.9
#: If products are less of a backward pass than this, sampling them would add noise and save no time.
_NOT_WORTH_IT = 0.1


class Timing(NamedTuple):
    """The seconds that a step's forward passes and its backward pass took, and the share that it did."""

    forward: float
    backward: float
    share: float


class Decision(NamedTuple):
    """
    Attributes:
        slowness: The time that this step would take if it were exact, over the deadline.
        beyond_help: It is late even at the least share.
    """

    share: float = 1.0
    slowness: float = 1.0
    beyond_help: bool = False


class Controller:
    """Predicts a step's time from its forward pass: forward · (1 + ratio · (1 − saving · (1 − share)))."""

    def __init__(self, least_share: float) -> None:
        self.least_share = least_share
        self._ratios: collections.deque[float] = collections.deque(maxlen=_RECENT)
        self._forwards: collections.deque[float] = collections.deque(maxlen=_RECENT)
        self._skipped_squared = self._skipped_by_saved = 0.0

    @property
    def ratio(self) -> float:
        """An exact backward pass over its forward pass."""
        return statistics.median(self._ratios)

    @property
    def saving(self) -> float:
        """The share of a backward pass that a share of 0 would save, by least squares."""
        evidence = self._skipped_by_saved + _GUESS_WEIGHT * _FIRST_GUESS
        return min(1.0, evidence / (self._skipped_squared + _GUESS_WEIGHT))

    def learn(self, timing: Timing) -> None:
        if not (timing.forward > 0 and timing.backward > 0):
            return
        self._forwards.append(timing.forward)
        self._skipped_squared *= _MEMORY
        self._skipped_by_saved *= _MEMORY
        if timing.share == 1:
            self._ratios.append(timing.backward / timing.forward)
        else:
            saved = max(-1.0, 1 - timing.backward / timing.forward / self.ratio)
            self._skipped_squared += (1 - timing.share) ** 2
            self._skipped_by_saved += (1 - timing.share) * saved

    def exact_time(self) -> float | None:
        """What an exact forward and backward pass has lately taken, or would have. None while warming up."""
        return statistics.median(self._forwards) * (1 + self.ratio) if len(self._ratios) >= WARM_UP else None

    def decide(self, forward: float, deadline: float | None) -> Decision:
        """The share at which a step with this forward pass ends at the deadline."""
        if deadline is None or len(self._ratios) < WARM_UP or forward <= 0:
            return Decision()
        backward, saving = forward * self.ratio, self.saving
        exact, allowed = forward + backward, max(deadline * DEAD_BAND, deadline + DEAD_SECONDS)
        if exact <= allowed or saving < _NOT_WORTH_IT:
            return Decision(1.0, exact / deadline, exact > allowed)
        share = max(self.least_share, 1 - (exact - deadline) / (backward * saving))
        return Decision(share, exact / deadline, exact - backward * saving * (1 - share) > allowed)

"""How noisy a rank's times are, told apart from batches that really differ in length."""

from __future__ import annotations

import collections
import math

import numpy as np

_STEPS_KEPT = 60
#: A step's log deviation counts as at most this, so that one long pause does not pass for much noise.
_LARGEST_DEVIATION = 0.5


class Jitter:
    """Follows how well forward passes predict their backward passes. A long batch slows both; noise need not.

    Attributes:
        noise: The relative error of that prediction. It is a root mean square, since a median would miss a
            shared core that changes its speed in a minority of steps.
    """

    def __init__(self) -> None:
        self.noise = 0.0
        self._steps = collections.deque[tuple[float, float]](maxlen=_STEPS_KEPT)

    def learn(self, forward: float, over_prediction: float) -> None:
        """Take in an exact step: its forward pass's seconds, and its backward pass over the predicted one."""
        deviation = max(-_LARGEST_DEVIATION, min(math.log(over_prediction), _LARGEST_DEVIATION))
        self._steps.append((math.log(forward), deviation))
        forwards, deviations = np.array(self._steps).T
        forwards = forwards - forwards.mean()
        # With attention, the backward pass grows faster than the forward one. That trend is not noise.
        if (rise := forwards @ deviations) > 1e-9:
            deviations = deviations - forwards * rise / (forwards @ forwards)
        self.noise = math.sqrt(np.mean(deviations**2))

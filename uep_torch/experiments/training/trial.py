"""A trial: a run that only tuning judges. It writes nothing, and never evaluates on the test set."""

from __future__ import annotations

import math
from typing import NamedTuple

from tqdm import tqdm

from ..data import Dataset
from ..settings import Settings
from .cluster import backend_for
from .evaluations import Race
from .inputs import Inputs
from .loop import begin, epochs
from .progress import Status


class Verdict(NamedTuple):
    """How a trial ended.

    Attributes:
        cost: The simulated time to the target, or the steps if there are no workers. `inf` if it was missed.
        shortfall: The last validation loss, or the accuracy negated. `inf` if it diverged.
    """

    cost: float
    shortfall: float
    steps: int

    @property
    def score(self) -> tuple[float, float]:
        """Less is better."""
        return self.cost, self.shortfall


def trial(settings: Settings, dataset: Dataset, target: float | None, limit: float) -> Verdict:
    """Train until the validation examples reach the target, or the cost passes `limit`."""
    inputs = Inputs.read(settings, dataset)
    trainer, progress, _ = begin(inputs, None)
    clock = "simulated_time" if settings.waits else "step"
    race = Race(trainer.evaluated, [] if target is None else [target], clock=clock, limit=limit)
    with backend_for(settings, inputs.config) as config, tqdm(disable=True) as bar:
        for rows, _ in epochs(trainer, progress, config, bar, race):
            row = rows[-1]
    if progress.status is Status.DIVERGED:
        return Verdict(math.inf, math.inf, progress.step)
    last = row.get(trainer.evaluated) or trainer.evaluate(trainer.held_out)[trainer.evaluated.split("_")[1]]
    return Verdict(
        min(race.times.values(), default=math.inf) + (clock == "step"),
        -last if trainer.has_labels else last,
        progress.step,
    )

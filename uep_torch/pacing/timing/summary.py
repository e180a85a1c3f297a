"""A rank's recent steps in a few numbers. They are means, since a median would hide a stall."""

from __future__ import annotations

import socket
import statistics
from collections.abc import Sequence
from typing import NamedTuple

from .timeline import StepTimes


class Summary(NamedTuple):
    """The mean seconds of a step's parts, and the mean size of its batches.

    Attributes:
        compute: Both passes, as they would have been with no sampling.
        usual: The median of the three parts' sum for a batch of the mean size.
        in_step: Some step had a collective in the group, so waiting can be told from working.
        met: In the latest step, the ranks met before the forward pass.
        reduced_apart: The latest step was one of `uep.steps`.
    """

    host: str
    data: float
    compute: float
    optimizer: float
    examples: float
    work: float
    usual: float
    in_step: bool
    met: bool
    reduced_apart: bool

    def parts_for(self, work: float, pause: float) -> dict[str, float]:
        """Its seconds for a batch of another size, so that a smaller one does not hide a slow rank.

        Args:
            pause: The seconds between steps that all ranks spend, as on evaluation, whatever their batches.
        """
        scale = work / self.work if self.work else 1.0
        return {
            "data": pause + (self.data - pause) * scale,
            "compute": self.compute * scale,
            "optimizer": self.optimizer,
        }

    @property
    def seconds(self) -> float:
        return self.data + self.compute + self.optimizer


def summarise(steps: Sequence[StepTimes]) -> Summary:
    rows = [(s.data, s.forward + s.exact_backward, s.optimizer, s.examples, s.work) for s in steps]
    data, compute, optimizer, examples, work = (sum(column) / len(rows) for column in zip(*rows, strict=True))
    usual = statistics.median((row[0] + row[1]) * (work / row[4] if row[4] else 1) + row[2] for row in rows)
    flags = any(step.in_step for step in steps), steps[-1].met, steps[-1].reduced_apart
    return Summary(socket.gethostname(), data, compute, optimizer, examples, work, usual, *flags)

"""The rule behind the paper's `repetition` curves. It exists only while a figure is being reproduced."""

from __future__ import annotations

import collections
import contextlib
from collections.abc import Iterator

from ...coding.block_code import BlockPlan
from ...coding.decoder import System
from ...coding.schemes.repetition import Repetition
from ...registry import SCHEMES

NAME = "repetition-published"
#: The paper's name for each curve, and the scheme that makes it.
CURVES = {"exact": "exact", "uncoded": "uncoded", "now": "now", "ew": "ew", "repetition": NAME}


class EveryCopyNeeded(Repetition):
    """A block is lost if either of its copies is late."""

    def systems(self, plan: BlockPlan, replies: list[int]) -> list[System]:
        copies = collections.Counter(worker % self.blocks for worker in replies)
        whole = [worker for worker in replies if copies[worker % self.blocks] == self.workers // self.blocks]
        return super().systems(plan, whole)


def label(curve: str) -> str:
    return f"{curve} (published rule)" if CURVES.get(curve) == NAME else curve


@contextlib.contextmanager
def registered() -> Iterator[None]:
    outermost = NAME not in SCHEMES
    SCHEMES[NAME] = EveryCopyNeeded
    try:
        yield
    finally:
        if outermost:
            del SCHEMES[NAME]

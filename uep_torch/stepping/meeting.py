"""How the ranks begin an epoch of `steps`, and agree on whether it has another step."""

from __future__ import annotations

import itertools
import secrets
import struct
from collections.abc import Callable, Generator, Mapping
from typing import Any, Protocol, TypeVar

import torch
from torch import distributed

from .._support.store import Store

#: The secret is this many numbers of 63 bits.
_SECRET_NUMBERS = 4


class Meeting:
    """The collective with which an epoch begins.

    Args:
        device: The model's device, on which the group takes its tensors if it cannot take them on the CPU.
        settings: Whole numbers that must be the same on all ranks, by name.

    Attributes:
        store: The epoch's keys. Their prefix is new, so what an earlier job left in the store does no harm.
        secret: Random bytes that all ranks know, and that never pass through the store.
    """

    def __init__(self, group: Any, device: torch.device, settings: Mapping[str, int]) -> None:
        on_cpu = not group or "gloo" in distributed.get_backend_config(group)
        self._group, self._device = group, torch.device("cpu") if on_cpu else device
        drawn = [secrets.randbits(63) for _ in range(1 + _SECRET_NUMBERS)]
        first, *others = self.gather(*(each % (1 << 63) for each in settings.values()), *drawn)
        for rank, theirs in enumerate(others, 1):
            if names := [name for at, name in enumerate(settings) if theirs[at] != first[at]]:
                raise ValueError(
                    f"uep.steps needs the same {' and '.join(names)} on all ranks, but ranks 0 and {rank} "
                    "differ"
                )
        prefix, *secret = first[len(settings) :]
        self.store = Store(group, "uep.steps", f"steps/{prefix:x}")
        self.secret = struct.pack(f"<{_SECRET_NUMBERS}q", *secret)

    def gather(self, *numbers: int) -> list[list[int]]:
        """Each rank's numbers."""
        if not self._group or self._group.size() == 1:
            return [list(numbers)]
        own, *gathered = (torch.tensor(numbers, device=self._device) for _ in range(self._group.size() + 1))
        distributed.all_gather(gathered, own, self._group)
        return torch.stack(gathered).tolist()


class StreamStep(Protocol):
    """One rank's part in a step, where each rank reads an iterable of its own."""

    #: The counters that it uses, besides "read" and "empty".
    COUNTERS: tuple[str, ...]

    def begin(self) -> bool:
        """Read this rank's first micro-batch. If there is one, add to the counter "read", and return True."""


Each = TypeVar("Each", bound=StreamStep)


def until_all_run_out(new_step: Callable[[Store], Each], store: Store) -> Generator[Each, None, None]:
    """Steps with keys of their own, for as long as any rank has a micro-batch."""
    for number in itertools.count():
        step = new_step(keys := store.under(str(number)))
        try:
            if not (step.begin() or _another_has_one(keys)):
                return
            yield step
        finally:
            keys.leave("left", "read", "empty", *step.COUNTERS)


def _another_has_one(store: Store) -> bool:
    def answer() -> bool | None:
        if store.add("read", 0):
            return True
        return False if store.add("empty", 0) == store.ranks else None

    store.add("empty")
    return store.poll(answer)

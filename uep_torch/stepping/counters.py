"""Counters in the process group's store, by which ranks claim a step's micro-batches."""

from __future__ import annotations

import collections
import contextlib
import secrets
import time
from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import distributed

from ..parallel import explaining_store_errors
from ..torch_internals import group_timeout

_DIED = "the other ranks; one of them, or the host of the store, has probably died"
_SHORTEST_SLEEP, _LONGEST_SLEEP = 0.0005, 0.02


class Counters:
    """The counters of one call of `steps`. They start at zero, whatever an earlier job left in the store.

    Building it is a collective. With no process group the counters are this process's own.

    Args:
        device: Where the group takes its tensors.
        settings: Whole numbers that must be the same on all ranks, by name.
    """

    def __init__(self, group: Any, device: torch.device, settings: Mapping[str, int]) -> None:
        self.ranks = group.size() if group else 1
        self._local, self._group = collections.Counter[str](), group if self.ranks > 1 else None
        if self._group is None:
            return
        own = torch.tensor(
            [secrets.randbits(62), *(each % (1 << 63) for each in settings.values())], device=device
        )
        gathered = [torch.empty_like(own) for _ in range(self.ranks)]
        distributed.all_gather(gathered, own, group)
        first, *others = torch.stack(gathered).tolist()
        for rank, theirs in enumerate(others, 1):
            if names := [name for at, name in enumerate(settings, 1) if theirs[at] != first[at]]:
                raise ValueError(
                    f"uep.steps needs the same {' and '.join(names)} on all ranks, but ranks 0 and {rank} "
                    f"differ"
                )
        self._store, self._prefix = group.get_group_store(), f"uep_torch/steps/{first[0]:x}/"

    def add(self, name: str, amount: int = 1) -> int:
        """Add to a counter, and return its new value."""
        if self._group is None:
            self._local[name] += amount
            return self._local[name]
        with explaining_store_errors("uep.steps", _DIED):
            return self._store.add(self._prefix + name, amount)

    def delete(self, *names: str) -> None:
        for name in names:
            if self._group is None:
                del self._local[name]
            else:
                with explaining_store_errors("uep.steps", _DIED):
                    self._store.delete_key(self._prefix + name)

    def leave(self, name: str, *others: str) -> None:
        """Count this rank out on a counter. The last rank deletes that counter, and the others."""
        if self.add(name) == self.ranks:
            self.delete(name, *others)

    def leave_quietly(self, name: str, *others: str) -> None:
        """`leave`, where the store may be gone already."""
        with contextlib.suppress(RuntimeError):
            self.leave(name, *others)

    def poll(self, answer: Callable[[], bool | None]) -> bool:
        """Ask until the answer is not None, or until the process group's timeout."""
        start, sleep = time.monotonic(), _SHORTEST_SLEEP
        while (found := answer()) is None:
            if time.monotonic() - start > (timeout := group_timeout(self._group)):
                raise RuntimeError(f"uep.steps timed out after {timeout:g} s while it waited for {_DIED}")
            time.sleep(sleep)
            sleep = min(2 * sleep, _LONGEST_SLEEP)
        return found

"""A progress bar for library code that is nearly always quick."""

from __future__ import annotations

from collections.abc import Iterable
from typing import TypeVar

from tqdm import tqdm

Item = TypeVar("Item")
_SECONDS_OF_SILENCE = 3.0


class _Bar(tqdm):
    monitor_interval = 0  # no thread, since the user's program may fork


def if_slow(items: Iterable[Item], what: str) -> Iterable[Item]:
    """The same items. If they take more than a few seconds, a bar on stderr says what is being done."""
    return _Bar(items, desc=what, delay=_SECONDS_OF_SILENCE, mininterval=1, leave=False)

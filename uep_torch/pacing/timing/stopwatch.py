"""Moments in a device's work: read from the clock on a CPU, and from events on an accelerator."""

from __future__ import annotations

import time
from typing import Any, Protocol

import torch


class Mark(Protocol):
    """The part of `torch.Event` that is used."""

    def query(self) -> bool: ...

    def synchronize(self) -> None: ...

    def elapsed_time(self, end: Any) -> float: ...


class _ClockMark:
    def __init__(self) -> None:
        self.seconds = time.perf_counter()

    def query(self) -> bool:
        return True

    def synchronize(self) -> None:
        pass

    def elapsed_time(self, end: _ClockMark) -> float:
        return (end.seconds - self.seconds) * 1e3


def mark(device: torch.device) -> Mark:
    """The moment at which the device will have finished all that it has been given so far."""
    if device.type == "cpu":
        return _ClockMark()
    event = torch.Event(device, enable_timing=True)
    event.record(torch.accelerator.current_stream(device))
    return event

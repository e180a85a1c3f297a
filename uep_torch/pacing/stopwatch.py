"""Timing passes: by the clock on a CPU, and on an accelerator by events that are never waited for."""

from __future__ import annotations

import time
from typing import Any

import torch


class _Instant:
    """What `Span` needs of a `torch.Event`, from the host's clock."""

    def __init__(self) -> None:
        self.seconds = time.perf_counter()

    def query(self) -> bool:
        return True

    def elapsed_time(self, end: _Instant) -> float:
        return (end.seconds - self.seconds) * 1e3


def mark(device: torch.device) -> Any:
    """This moment in the device's work."""
    if device.type == "cpu":
        return _Instant()
    event = torch.Event(device, enable_timing=True)
    event.record(torch.accelerator.current_stream(device))
    return event


class Span:
    """The device's work from now until the last call of `stop`."""

    def __init__(self, device: torch.device) -> None:
        self.device = device
        self.start = self.end = mark(device)

    def stop(self) -> None:
        self.end = mark(self.device)

    def seconds(self) -> float | None:
        """None while the device has not got there."""
        return self.start.elapsed_time(self.end) / 1e3 if self.end.query() else None

"""The `received` and `deadline` arguments that the analysis functions have in common."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .._support.checks import is_count, is_number
from ..config import UEPConfig

Received = int | Sequence[int] | np.ndarray | None
Deadline = float | Sequence[float] | np.ndarray | None


class Wait(NamedTuple):
    """One point of a curve.

    Attributes:
        received: This many replies are taken as given. With None, they are those that meet the deadline.
        deadline: It also sets the gains of `rescale`, even if `received` is given.
    """

    received: int | None
    deadline: float


def read_waits(config: UEPConfig, received: Received, deadline: Deadline) -> tuple[list[Wait], bool]:
    """The points that these arguments ask for, and whether they were given as a sequence."""
    if received is not None and deadline is not None:
        raise ValueError("give received or deadline, not both")
    if received is None:
        values, many = _listed(config.tmax if deadline is None else deadline)
        for value in values:
            if not (is_number(value) and value >= 0):
                raise ValueError(f"deadline must be from 0 to inf, not {value!r}")
        return [Wait(None, value) for value in values], many
    (values, many), workers = _listed(received), config.server.scheme.workers
    for value in values:
        if not is_count(value, 0) or value > workers > 0:
            raise ValueError(f"received must be a whole number from 0 to {workers}, not {value!r}")
    return [Wait(min(value, config.server.waiting.quorum), config.tmax) for value in values], many


def _listed(value: Any) -> tuple[list[Any], bool]:
    value = value.tolist() if hasattr(value, "tolist") else value
    many = isinstance(value, Sequence) and not isinstance(value, str)
    return list(value) if many else [value], many

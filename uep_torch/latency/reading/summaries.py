"""Rows that sum up the others, which are no times."""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

_STATISTICS: dict[str, Callable[[np.ndarray], Any]] = {
    r"((grand|sub) ?)?totals?|sum|summe|gesamt": np.sum,
    r"mean|average|avg|mittelwert": np.mean,
    r"median": np.median,
    r"min(imum)?": np.min,
    r"max(imum)?": np.max,
    r"count": len,
    # These are never sure, so they are always refused.
    r"std?\.? ?dev[\w.]*|std|standard deviation|variance": lambda _: math.nan,
    r"p(50|9\d+)|\d\d%|overall|summary": lambda _: math.nan,
}
LABEL = re.compile(rf"({'|'.join(_STATISTICS)})\.?( \D+)?:?", re.IGNORECASE)


def sums_up(label: str, value: float, times: Sequence[float]) -> bool:
    """Whether the value is the labelled statistic of the times, up to rounding. No label is a total."""
    finite = np.array([time for time in times if time < math.inf])
    statistic = next(
        each for name, each in _STATISTICS.items() if re.match(name, label or "sum", re.IGNORECASE)
    )
    return len(finite) > 1 and math.isclose(value, statistic(finite), rel_tol=0.01 if label else 1e-9)

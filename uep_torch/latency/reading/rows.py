"""Rows that are not plain measurements: failed tasks, and totals or other summaries."""

import functools
import math
import re
from typing import Any

import numpy as np

from . import LineError
from .cells import FAILURE, pattern

_SUCCEEDED, _FAILED = r"(is.?)?(success(ful)?|succeeded|ok|passed)", r"(is.?)?(error|failed|timed.?out)"
#: Names of the columns that say how a task ended.
EXIT_NAME = pattern(r"\b(exit.?(code|val(ue)?|status)|return.?code)\b|^(exit|rc)$")
STATE_NAME = pattern(
    rf"\b(status|state|result|outcome|response.?code)\b|{EXIT_NAME.pattern}|^({_SUCCEEDED}|{_FAILED})$"
)
_FINE = pattern(r"|ok(ay)?|success(ful)?|succeeded|completed?|done|finished|pass(ed)?|0|0:0|[23]\d\d( \D+)?")
HTTP_ERROR = pattern(r"[45]\d\d( \D+)?")
_STATISTICS = {
    r"((grand|sub) ?)?totals?|sum|summe|gesamt": np.sum,
    r"mean|average|avg|mittelwert": np.mean,
    r"median": np.median,
    r"min(imum)?": np.min,
    r"max(imum)?": np.max,
    r"count": len,
}
#: These have several definitions, so they cannot be checked.
_UNCHECKED = r"std?\.? ?dev[\w.]*|std|standard deviation|variance|p(50|9\d+)|\d\d%|overall|summary"
SUMMARY = pattern(rf"({'|'.join(_STATISTICS)}|{_UNCHECKED})\.?( \D+)?:?")


@functools.lru_cache(1024)
def has_failed(name: str, state: str) -> bool | None:
    """Whether this value in a column of states marks a failed task. None if the value is unknown."""
    state = state.strip().lower().removesuffix("+")  # Slurm ends a shortened state with a plus
    if (EXIT_NAME.search(name) or name == "signal") and re.fullmatch(r"-?\d+(\.0|:\d+)?", state):
        return bool(state.strip("0.:"))
    if re.fullmatch(_SUCCEEDED, name) and state in ("true", "yes", "1", "false", "no", "0"):
        return state in ("false", "no", "0")
    if re.fullmatch(_FAILED, name):
        return True if state in ("true", "yes") else False if state in ("false", "no", "0", "") else None
    is_error = FAILURE.fullmatch(state) or HTTP_ERROR.fullmatch(state)
    return True if is_error else False if _FINE.fullmatch(state) else None


def without_summaries(times: list[float], labels: dict[int, str], lines: list[int]) -> list[float]:
    """The times before the last rows that sum them up. `labels` has the rows named so, by position."""
    end = len(times)
    while end - 1 in labels:
        end -= 1
    for position, label in labels.items():
        if position < end or not sums_up(label, times[position], times[:end]):
            raise LineError(
                lines[position], f"{label!r} may be a summary; delete the row, or rename it if it is a task"
            )
    return times[:end]


def sums_up(label: str, value: float, times: list[float], tolerance: float = 0.01) -> bool:
    """Whether the value is the labelled statistic of the times, up to rounding."""
    finite = [time for time in times if time < math.inf]
    statistic: Any = next((each for name, each in _STATISTICS.items() if pattern(name).match(label)), None)
    return statistic and len(finite) > 1 and math.isclose(value, statistic(finite), rel_tol=tolerance)

"""Rows that are not plain measurements: failed tasks, and totals or other summaries."""

import functools
import math
import re

import numpy as np

from .cells import FAILURE, pattern

_SUCCEEDED, _FAILED = r"(is.?)?(success(ful)?|succeeded|ok|passed)", r"(is.?)?(error|failed|timed.?out)"
#: Names of the columns that say how a task ended.
EXIT_NAME = pattern(r"\b(exit.?(code|val(ue)?|status)|return.?code)\b|^(exit|rc)$")
STATE_NAME = pattern(
    rf"\b(status|state|result|outcome|response.?code)\b|{EXIT_NAME.pattern}|^({_SUCCEEDED}|{_FAILED})$"
)
_FINE = pattern(r"|ok(ay)?|success(ful)?|succeeded|completed?|done|finished|pass(ed)?|0|0:0|[23]\d\d( \D+)?")
_STATISTICS = {
    r"((grand|sub) ?)?totals?|sum|summe|gesamt": np.sum,
    r"mean|average|avg|mittelwert": np.mean,
    r"median": np.median,
    r"min(imum)?": np.min,
    r"max(imum)?": np.max,
    r"count": len,
    # These have several definitions, so they cannot be checked.
    r"std?\.? ?dev[\w.]*|std|standard deviation|variance": lambda _: math.nan,
    r"p(50|9\d+)|\d\d%|overall|summary": lambda _: math.nan,
}
SUMMARY = pattern(rf"({'|'.join(_STATISTICS)})\.?( \D+)?:?")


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
    return True if FAILURE.fullmatch(state) else False if _FINE.fullmatch(state) else None


def drop_summaries(times: list[float], labels: dict[int, str], lines: list[int], guesses: list[str]) -> None:
    """Remove the last rows that sum up the others. `labels` has the possible summaries, by position."""
    end = len(times)
    while end - 1 in labels:
        end -= 1
    for position, label in sorted(labels.items(), reverse=True):
        if min(labels) == end and sums_up(label, times[position], times[:end]):
            del times[position]
        elif label and not any("a summary" in guess for guess in guesses):
            doubt = f"{label!r} may be a summary, but was read as a task"
            guesses.append(f"line {lines[position]}: {doubt}; delete the row, or rename it to confirm")
    if len(times) > 4 and times[-1] % 1 and sums_up("", times[-1], times[:-1]):
        doubt = "this may be the total of the other rows, but was read as a task"
        guesses.append(f"line {lines[len(times) - 1]}: {doubt}; delete the row, or move it up to confirm")


def sums_up(label: str, value: float, times: list[float]) -> bool:
    """Whether the value is the labelled statistic of the times, up to rounding. No label means the total."""
    finite = [time for time in times if time < math.inf]
    statistic = next(each for name, each in _STATISTICS.items() if pattern(name).match(label or "sum"))
    return len(finite) > 1 and math.isclose(value, statistic(finite), rel_tol=0.01 if label else 1e-9)  # type: ignore[operator]

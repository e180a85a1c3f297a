"""Which column holds the times. Clocks, dates and ids are set aside, and one column must remain."""

from __future__ import annotations

import itertools
import re
from collections.abc import Sequence

from .cells import DATE, NUMBER, is_time, to_float

#: Names of a length of time, and those that may as well be of a point in time.
DURATION_NAME = re.compile(
    r"latenc|latenz|duration|dauer|durée|elapsed|delay|round[ -]?trip|\brtt\b|\btook\b"
)
_TIME_NAME = re.compile(r"time(?!d?[ -]?(stamp|out|zone))|zeit|second|\b(s|secs?|ms|us|ns|millis)\b")
#: "start time" is a clock, but "cold start time" and "wall clock time" are not.
_CLOCK_NAME = re.compile(
    r"\b(time ?stamp|ts|date|datetime|datum|unix|utc|year|month|day)\b|\bat$|"
    r"^((task|job|request|run|worker) )?"
    r"(clock|(start|end|finish|submitt?)(ed)?|begin|created)( time)?"
    r"( ?[(\[]?([mun]?s|sec|seconds)[)\]]?)?$"
)
_END_NAME = re.compile(r"\b(end|finish)")
_ID_NAME = re.compile(
    r"\b(ids?|[pt]id|uuid|index|idx|seq|no|nr|num|number|worker|node|host|rank|task|job|run|round|step|trial|"
    r"iter(ation)?|epoch|sample|request|attempt|port|row|status|code|unnamed)\b|^#$"
)
_STATUS_NAME = re.compile(r"\b(status|state|result|outcome)\b")
#: Since 1970 in seconds to nanoseconds, from 2001 on; and dates written as 20260301 or 20260301100001.
_CLOCK_RANGES = [(1e9 * 1000**k, 4e9 * 1000**k) for k in range(4)] + [(2e7, 2.1e7), (2e13, 2.1e13)]


def words(name: str) -> str:
    """A header in lower case, with `rttMs` and `rtt_ms` as two words."""
    return re.sub(r"(?<=[a-z])(?=[A-Z])|_", " ", name).lower().strip()


def names_a_time(name: str) -> bool:
    return bool(DURATION_NAME.search(words(name)) or _TIME_NAME.search(words(name)))


def status_column(names: Sequence[str]) -> int | None:
    return next((i for i, name in enumerate(names) if _STATUS_NAME.search(words(name))), None)


def is_counter(cells: Sequence[str]) -> bool:
    """Whether these are row numbers."""
    if not all(cell.isdecimal() and len(cell) < 19 for cell in cells):
        return False
    first = int(cells[0])
    return (first <= 1 or len(cells) > 2) and all(int(cell) == first + i for i, cell in enumerate(cells))


def choose(columns: list[list[str]], names: list[str], wanted: str | None) -> int | None:
    """The column of times, from the first rows' cells. None if it cannot be told."""
    if wanted is not None:
        wanted = str(wanted).strip().lower()
        named = [i for i, name in enumerate(names) if name.lower() == wanted]
        return next(iter(named or [i for i in range(len(columns)) if str(i + 1) == wanted]), None)
    left = [i for i, cells in enumerate(columns) if any(cells) and not _is_clock(words(names[i]), cells)]
    if len(left) == 1 and sum(map(any, columns)) == 1:
        return left[0]
    numeric = [i for i in left if _may_be_times(words(names[i]), columns[i])]
    # A column that is named as times wins even if it holds no number, so that its values are refused by line.
    timed = [i for i in left if names_a_time(names[i])]
    rising = [i for i in timed if _may_be_a_clock(words(names[i]), columns[i])]
    if len(timed) > 1:
        timed = [i for i in timed if i not in rising]
    elif rising and set(numeric) - set(timed):
        return None
    found = timed or numeric or _lone_end(columns, names)
    return found[0] if len(found) == 1 else None


def _may_be_times(name: str, cells: list[str]) -> bool:
    """Whether a column holds numbers that are neither ids nor row numbers."""
    is_id = _ID_NAME.search(name) and not any(value % 1 for value in _numbers(cells))
    return any(map(is_time, cells)) and not is_id and not is_counter(list(filter(is_time, cells)))


def _lone_end(columns: list[list[str]], names: list[str]) -> list[int]:
    """A "finish time" with no start beside it counts from the start, if its values are not a clock's."""
    named = [i for i, name in enumerate(names) if _CLOCK_NAME.search(words(name))]
    plain = [i for i in named if not _is_clock("", columns[i])]
    is_end = len(plain) == 1 and _END_NAME.search(words(names[plain[0]]))
    return plain if is_end and not _rises(columns[plain[0]]) else []


def _numbers(cells: list[str]) -> list[float]:
    return [to_float(cell) for cell in cells if NUMBER.fullmatch(cell)]


def _is_clock(name: str, cells: list[str]) -> bool:
    dates = 2 * sum(bool(DATE.fullmatch(cell)) for cell in cells) > sum(map(bool, cells))
    if DURATION_NAME.search(name):
        return False
    if dates or _CLOCK_NAME.search(name):
        return True
    values = _numbers(cells)
    ranges = _CLOCK_RANGES + (
        [(36526, 73050)] if name == "time" and len(values) > 1 else []
    )  # a spreadsheet's days
    close = bool(values) and max(values) <= 1.02 * min(values)
    return close and any(low <= values[0] < high for low, high in ranges)


def _may_be_a_clock(name: str, cells: list[str]) -> bool:
    """A column that is called just "time", and only rises, may count from the start of a recording."""
    return bool(re.fullmatch(r"(time|zeit)( ?[(\[]?\w{1,7}[)\]]?)?", name)) and _rises(cells)


def _rises(cells: list[str]) -> bool:
    values = _numbers(cells)
    return len(values) > 2 and all(a <= b for a, b in itertools.pairwise(values))

"""Choosing the column of times, from its name and the first rows."""

import re

from . import LineError
from .cells import DATE, NUMBER, is_data, is_time, to_float

#: Names that can only mean a length of time. Those in `_TIME_NAME` may also mean a point in time.
DURATION_NAME = re.compile(
    r"latenc|latenz|duration|dauer|durée|elapsed|delay|round ?trip|response ?time$|\brtt\b|\btook\b"
)
_TIME_NAME = re.compile(r"time(?!d? ?(stamp|out|zone))|zeit|second|\b(s|secs?|ms|us|ns|millis)\b")
_JUST_TIME = re.compile(r"(time|zeit)( ?[(\[]?\w{1,7}[)\]]?)?")
#: "start time" is a clock, but "cold start time" and "wall clock time" are not.
_CLOCK_NAME = re.compile(
    r"\b(time ?stamp|ts|date|datetime|datum|unix|utc|year|month|day)\b|\bat$|^((task|job|request|run|worker) "
    r")?(clock|(start|end|finish|submitt?)(ed)?|begin|created)( time)?( ?[(\[]?([mun]?s|sec|seconds)[)\]]?)?$"
)
ID_NAME = re.compile(
    r"\b(ids?|[pt]id|uuid|index|idx|seq|no|nr|num|number|worker|node|host|rank|task|job|run|round|step|trial|"
    r"iter(ation)?|epoch|sample|request|attempt|port|row|status|code|unnamed)\b|^#$"
)
_ROUND_NAME, _WORKER_NAME = (
    re.compile(rf"(global |local )?({names})( ?(id|idx|index|no|nr|number|name))?\.?")
    for names in ("round|step|iter(ation)?", "worker|rank|node|host")
)
#: Unix times from 2001 on, in seconds to nanoseconds, and dates written as 20260301 or 20260301100001.
_CLOCK_RANGES = [(1e9 * 1000**k, 4e9 * 1000**k) for k in range(4)] + [(2e7, 2.1e7), (2e13, 2.1e13)]
_SPREADSHEET_DAYS = (36526, 73050)


def words(name: str) -> str:
    """A header in lower case, with `rttMs`, `rtt-ms` and `rtt_ms` as two words."""
    return re.sub(r"(?<=[a-z])(?=[A-Z])|[_-]", " ", name).lower().strip()


def names_a_time(name: str) -> bool:
    return bool(DURATION_NAME.search(words(name)) or _TIME_NAME.search(words(name)))


def round_and_worker(names: list[str]) -> tuple[int | None, int | None]:
    """The columns that say which round and which worker a row is of. A worker or a rank wins over a host."""
    found = (
        [i for i, name in enumerate(names) if each.fullmatch(words(name))]
        for each in (_ROUND_NAME, _WORKER_NAME)
    )
    round, worker = (
        sorted(each, key=lambda i: bool(re.search("node|host", words(names[i])))) for each in found
    )
    return round[0] if round else None, worker[0] if worker else None


def is_counter(cells: list[str]) -> bool:
    """Whether these are row numbers."""
    if not cells or not all(cell.isdecimal() and len(cell) < 19 for cell in cells):
        return False
    first = int(cells[0])
    return (first <= 1 or len(cells) > 2) and all(int(cell) == first + i for i, cell in enumerate(cells))


def rises(cells: list[str]) -> bool:
    values = _numbers(cells)
    return len(values) > 2 and values == sorted(values)


def choose(columns: list[list[str]], names: list[str], wanted: object, line: int, guesses: list[str]) -> int:
    """The index of the column of times. `wanted` is the user's choice or None, and `line` the header's."""
    labels = [f"{i + 1} {(name or columns[i][0])[:30]!r}" for i, name in enumerate(names)]
    listed = f"the columns are {', '.join(labels[:30])}" + ", ..." * (len(labels) > 30)
    flag = "column={0} (in --latency, write FILE,column={0})"
    if wanted is not None:
        choices = [*(name.lower() for name in names), *(str(i + 1) for i in range(len(names)))]
        if str(wanted).strip().lower() not in choices:
            raise LineError(line, f"no column is {wanted!r}; {listed}; give one's name or number as column=")
        return choices.index(str(wanted).strip().lower()) % len(names)
    found, is_certain = _candidates(columns, [words(name) for name in names])
    if len(found) != 1:
        remedy = f"choose one by name or number with {flag.format('NAME')}"
        raise LineError(line, f"cannot tell which column holds the times; {listed}; {remedy}")
    if not is_certain:
        doubt = f"guessed that column {labels[found[0]]} holds the times" + " below this header" * any(names)
        guesses.append(f"line {line}: {doubt}; {listed}; confirm it with {flag.format(found[0] + 1)}")
    return found[0]


def _candidates(columns: list[list[str]], names: list[str]) -> tuple[list[int], bool]:
    """The likeliest columns, and whether the choice is certain if there is just one."""
    usable = [i for i, cells in enumerate(columns) if any(cells) and not _holds_a_clock(names[i], cells)]
    numeric = [i for i in usable if (cells := [*filter(is_time, columns[i])]) and not is_counter(cells)]
    clocks = {i for i in usable if _CLOCK_NAME.search(names[i]) and not DURATION_NAME.search(names[i])}
    # A column named as a time wins even if it holds no number, so that its bad values are named by line.
    if timed := [i for i in usable if names_a_time(names[i]) and i not in clocks]:
        # A column that is called just "time", and only rises, may count from the start of a recording.
        rising = [i for i in timed if _JUST_TIME.fullmatch(names[i]) and rises(columns[i])]
        found = [i for i in timed if i not in rising] or timed
        if len(found) > 1:
            return [i for i in found if DURATION_NAME.search(names[i])], False
        return found, found != rising or set(numeric) <= set(found)
    whole = [i for i in numeric if _numbers(columns[i]) and not any(n % 1 for n in _numbers(columns[i]))]
    # pandas writes its index first, and often without a name.
    is_index = [
        not name and (any(names[i:]) or (i == 0 and rises(columns[0]))) for i, name in enumerate(names)
    ]
    ids = {i for i in whole if ID_NAME.search(names[i]) or is_index[i]}
    # A "finish time" that does not rise, with no start beside it, counts from each task's start.
    ends = [i for i in clocks if re.search(r"(end|finish)\w* time", names[i]) and not rises(columns[i])]
    others, not_ids = ([i for i in numeric if i not in left_out] for left_out in (clocks | ids, ids - clocks))
    is_alone = sum(map(any, columns)) == 1 and not (is_index[0] and len(names) > 1 and is_counter(columns[0]))
    tiers = (usable if is_alone else [], ends if len(clocks) == 1 else [], others, not_ids)
    found = next(filter(None, tiers), numeric)
    # Without names, what was set aside as an index or as a time of day may have been the times.
    if len(found) != 1 or (not any(names) and (ids or any(each[0].startswith("00:") for each in columns))):
        return found, False
    name, cells = names[found[0]], [cell for cell in columns[found[0]] if is_time(cell) and cell != "inf"]
    has_units = cells and not _numbers(cells) and not is_data(name)
    return found, bool(has_units) or name in ("", "0")  # pandas calls a column without a name "0"


def _numbers(cells: list[str]) -> list[float]:
    return [to_float(cell) for cell in cells if NUMBER.fullmatch(cell)]


def _holds_a_clock(name: str, cells: list[str]) -> bool:
    values, dates = _numbers(cells), sum(bool(DATE.fullmatch(cell)) for cell in cells)
    ranges = _CLOCK_RANGES + [_SPREADSHEET_DAYS] * (name == "time" and len(values) > 1)
    in_range = values and max(values) <= 1.02 * min(values) and any(a <= values[0] < b for a, b in ranges)
    return not DURATION_NAME.search(name) and bool(in_range or 2 * dates > sum(map(bool, cells)))

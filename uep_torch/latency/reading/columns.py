"""Finding the column of times and its unit, from its name and the first rows."""

import re

from . import LineError, argument
from .cells import DATE, NUMBER, UNITS, is_data, is_time, to_float

#: Names that can only mean a length of time. Those in `_TIME_NAME` may also mean a point in time.
DURATION_NAME = re.compile(
    r"latenc|latenz|duration|dauer|dur[é\ufffd]e|elapsed|delay|round ?trip|response ?time$|\brtt\b|\btook\b"
)
_TIME_NAME = re.compile(r"time(?!d? ?(stamp|out|zone))|zeit|second|\b(s|secs?|ms|us|µs|ns|millis)\b")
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


def unit_in(name: str, line: int, *, only_at_end: bool = False) -> str | None:
    """The unit that a header names, as `latency_ms` and `Time (min)` do. `min_latency` is refused."""
    spelled = re.findall(r"\w+", words(name))
    if not (units := [word for word in spelled[-only_at_end:] if word in UNITS or word == "m"]):
        return None
    if bracketed := re.search(rf"[(\[](?:in )?({'|'.join(UNITS)})[)\]]", words(name)):
        return bracketed[1]
    is_word = units[0] in ("m", "min") or name.lower() == "h" or "US" in name
    if {UNITS.get(unit) for unit in units} != {1} and (is_word or units != spelled[-1:]):
        raise LineError(
            line, f"{units[0]!r} in {name!r} may be a unit; give the unit, as in {argument('unit=s')}"
        )
    return units[0]


def listed(names: list[str], first_row: list[str]) -> str:
    labels = [f"{i + 1} {(name or first_row[i])[:30]!r}" for i, name in enumerate(names)]
    return f"the columns are {', '.join(labels[:30])}" + ", ..." * (len(labels) > 30)


def index_of(wanted: object, names: list[str], first_row: list[str], line: int) -> int:
    """The column that a user has given by its name, with or without its unit, or by its number from 1."""
    bare = [re.sub(r" ?[(\[].*", "", name) for name in names]
    choices = [str(each).lower() for each in (*names, *range(1, len(names) + 1), *bare)]
    if (given := str(wanted).strip().lower()) not in choices:
        raise LineError(
            line, f"no column is {wanted!r}; {listed(names, first_row)}; give one's name or number"
        )
    return choices.index(given) % len(names)


def of_times(columns: list[list[str]], names: list[str]) -> int | None:
    """The column that certainly holds the times, if there is one."""
    names = [words(name) for name in names]
    usable = [i for i, cells in enumerate(columns) if any(cells) and not _holds_a_clock(names[i], cells)]
    numeric = [i for i in usable if (cells := [*filter(is_time, columns[i])]) and not is_counter(cells)]
    # A column named as a time wins even if it holds no number, so that its bad values are named by line.
    timed = [i for i in usable if DURATION_NAME.search(names[i]) or _is_length_of_time(names[i])]
    if timed:
        # A column that is called just "time", and only rises, may count from the start of a recording.
        rising = [i for i in timed if _JUST_TIME.fullmatch(names[i]) and rises(columns[i])]
        found = [i for i in timed if i not in rising] or list({*timed, *numeric})
        return found[0] if len(found) == 1 else None
    if not any(names) and any(
        cells[0].startswith("00:") for cells in columns
    ):  # a time of day, or a duration
        return None
    # pandas writes its index first, and often without a name.
    labels = {i for i, name in enumerate(names) if ID_NAME.search(name) or (not name and any(names[i:]))}
    found = usable if len(columns) == 1 else [i for i in numeric if i not in labels]
    if len(found) != 1:
        return None
    name, cells = names[found[0]], [cell for cell in columns[found[0]] if is_time(cell) and cell != "inf"]
    has_units = cells and not _numbers(cells) and not is_data(name)
    return found[0] if has_units or name in ("", "0") else None  # pandas calls a column without a name "0"


def _is_length_of_time(name: str) -> bool:
    return bool(_TIME_NAME.search(name) and not _CLOCK_NAME.search(name))


def _numbers(cells: list[str]) -> list[float]:
    return [to_float(cell) for cell in cells if NUMBER.fullmatch(cell)]


def _holds_a_clock(name: str, cells: list[str]) -> bool:
    values, dates = _numbers(cells), sum(bool(DATE.fullmatch(cell)) for cell in cells)
    ranges = _CLOCK_RANGES + [_SPREADSHEET_DAYS] * (name == "time" and len(values) > 1)
    in_range = values and max(values) <= 1.02 * min(values) and any(a <= values[0] < b for a, b in ranges)
    return not DURATION_NAME.search(name) and bool(in_range or 2 * dates > sum(map(bool, cells)))

"""Turning a log of `key=value` pairs, such as ping's output, into a table."""

import itertools
import re

from .cells import UNITS, pattern
from .columns import names_a_time
from .rows import STATE_NAME
from .table import SAMPLED_LINES, Table

_VALUE = rf'"[^"]*"|[^\s,;]*(?:,\d\S*)?(?:(?<=\d) (?:{"|".join(UNITS)})(?![\w=]))?'
_KEY = r"time (?:taken|spent|used|needed)|[a-z_][\w.-]*"
_PAIR = pattern(rf"({_KEY})(?: ?=(?: (?=[\d.]))?|(?=<\d))({_VALUE})")
_FAILED_LINE = pattern(r"\b(timed? ?out|unreachable|failed)\b(?!=)")


def read_log(lines: list[str], guesses: list[str]) -> Table | None:
    """The log as a table with a column for each key, or None if these lines are not a log."""
    if not (keys := _keys(list(itertools.islice(filter(None, lines), SAMPLED_LINES)))):
        return None
    time_keys, rows, untimed, last = [*filter(names_a_time, keys)], [], [], dict[str, str]()
    for number, line in enumerate(lines, 1):
        pairs = dict(_PAIR.findall(line))
        if line and not any(key in pairs for key in time_keys):
            pairs = pairs | dict.fromkeys(time_keys, "inf") if _FAILED_LINE.search(line) else {}
            untimed += [number] if pairs or last else []  # a title above the first row needs no warning
        last = pairs or last
        rows.append("\t".join([pairs.get(key, "") for key in keys]))
    if untimed:
        guesses.append(
            f"line {untimed[0]}: {lines[untimed[0] - 1][:60]!r} has no {time_keys[0]}=. Such lines were "
            "read as inf if they report a failure, and otherwise left out; give each a time, or delete it"
        )
    filled = [number for number, row in enumerate(rows, 1) if row.strip()]
    if last.get("icmp_seq", "").isdecimal() and float(last["icmp_seq"]) > len(filled):
        guesses.append(f"icmp_seq skips numbers; add a line with {time_keys[0]}=inf for each lost packet")
    return Table(rows, "\t", keys, filled[0]) if filled else None


def _keys(lines: list[str]) -> list[str]:
    """The keys of the first line that has a time, then any keys of states. Empty if this is not a log."""
    pairs = [dict(_PAIR.findall(line[:2000])) for line in lines]
    timed = [i for i, keys in enumerate(pairs) if any(map(names_a_time, keys))]
    # A table may have pairs too: a few in its title, or one in each row under its header.
    if len(timed) < max(min(2, len(lines)), len(lines) / 4, 1):
        return []
    if timed[0] and not pairs[timed[0] - 1] and re.search(r"[,;\t|]", lines[timed[0] - 1]):
        return []
    states = [key for keys in pairs for key in keys if STATE_NAME.search(key)]
    return list(dict.fromkeys([*pairs[timed[0]], *states]))

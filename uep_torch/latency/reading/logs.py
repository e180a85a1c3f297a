"""Turning a log of `key=value` pairs, such as ping's output, into a table."""

import itertools
import re

from . import LineError
from .cells import FAILURE, UNITS, pattern
from .columns import names_a_time
from .rows import STATE_NAME
from .table import SAMPLED_LINES, Table

_VALUE = rf'"[^"]*"|[^\s,;]*(?:,\d\S*)?(?:(?<=\d) (?:{"|".join(UNITS)})(?![\w=]))?'
_KEY = r"time (?:taken|spent|used|needed)|[a-z_][\w.-]*"
_PAIR = pattern(rf"({_KEY})(?: ?=(?: (?=[\d.]))?|(?=<\d))({_VALUE})")
_FAILED_LINE = pattern(r"\b(timed? ?out|unreachable|failed)\b(?!=)")
_PING_REPLY = re.compile(r"icmp_seq=(\d{1,5}) .*time=?(\S+(?: ms)?)$")  # a duplicate ends in "(DUP!)"


def read_log(lines: list[str]) -> Table | None:
    """The log as a table with a column for each key, or None if these lines are not a log."""
    opening = list(itertools.islice(filter(None, lines), SAMPLED_LINES))
    if any(map(_PING_REPLY.search, opening)):
        return _read_ping(lines)
    if not (keys := _keys(opening)):
        return None
    time_keys, rows, start = [*filter(names_a_time, keys)], [], 0
    for number, line in enumerate(lines, 1):
        pairs = dict(_PAIR.findall(line))
        if FAILURE.fullmatch(line.rstrip(".")):
            pairs = dict.fromkeys(time_keys, "inf")
        if any(key in pairs for key in time_keys):
            start = start or number
        elif line and (start or _FAILED_LINE.search(line)):  # a title may stand above the first row
            raise LineError(number, f"{line[:60]!r} has no {time_keys[0]}=; give it one, or delete it")
        rows.append("\t".join([pairs.get(key, "") for key in keys]))
    return Table(rows, "\t", keys, start) if start else None


def _read_ping(lines: list[str]) -> Table:
    """`ping` numbers its packets, so those without a reply were lost. They come last in the table."""
    rows, seen = [""] * len(lines), set[int]()
    for at, line in enumerate(lines):
        if reply := _PING_REPLY.search(line):
            if int(reply[1]) in seen:
                raise LineError(at + 1, f"icmp_seq={reply[1]} comes again; keep one run of ping in a file")
            seen.add(int(reply[1]))
            rows[at] = reply[2]
    first = min(*seen, 1) if any(line.startswith("PING ") for line in lines) else min(seen)
    counted = re.search(r"(\d{1,5}) packets transmitted", "\n".join(lines))
    lost = (int(counted[1]) if counted else max(seen) + 1 - first) - len(seen)
    table = Table(rows + ["inf"] * lost, "\t", ["time"], 1)
    if lost > 0:
        table.notes.append("Lost packets count as failures.")
    return table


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

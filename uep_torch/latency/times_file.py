"""Reading and writing files of measured times.

The table's form is found from its first lines, so that a long file is gone through only once.
"""

import collections
import json
import logging
import re
from collections.abc import Callable, Collection, Iterable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from .._support.checks import unknown
from .._support.files import REPLACED, SAVE_AS_UTF8, read_text
from .reading import LineError, argument, cells, columns, rows
from .reading.logs import read_log
from .reading.table import Table, find_table, split

FORMAT_VERSION = 1
MOST_MEGABYTES = 200
_VERSION = re.compile(r"# uep-torch (?:times|trace), format (\d+)")
#: A comment, but not a spreadsheet's error value, or a row or header that starts with a number sign.
_COMMENT = re.compile(r'^\s*#(?!N/A|[A-Z/0]+[!?]|\d*[,;\t|]).*|\s+#\s(?!.*[,;|"]\s*\d).*')
_UNIT_NAME = re.compile(r"(\w+ )?(units?|einheit)")
#: What is left of Windows-1252's "µs", which must not be taken for seconds.
_LOST_MICRO = re.compile(rf"(?i)(?<![a-z]){REPLACED} ?s(ec|ek|\b)")
_HTTP_NOTE = "HTTP errors count as failures."
_RULE = re.compile(r"[ |+:]*[-=]{3}[ |+:=-]*|```\w*")


class Times(NamedTuple):
    """What was read from a file.

    Attributes:
        column: The name or the number of the column of times.
        notes: As `Table.notes`.
        has_rounds: The file also has columns for the round and the worker.
    """

    values: Any
    column: str = ""
    notes: Sequence[str] = ()
    has_rounds: bool = False

    def announced(self, path: object) -> Any:
        """The values. The notes are logged, which by default prints them."""
        if self.notes:
            logging.getLogger("uep_torch").warning("%s: %s", path, " ".join(self.notes))
        return self.values


def format_times(times: Iterable[float]) -> str:
    return "".join(f"{line}\n" for line in (f"# uep-torch times, format {FORMAT_VERSION}", "seconds", *times))


def read_times(path: Path, column: str | int | None = None, unit: str | None = None) -> Times:
    """Read a list of times, a column of a table, or a key of a log."""
    unit = checked_unit(unit)

    def read(table: Table) -> Times:
        return read_column(table, column, unit)._replace(
            has_rounds=None not in columns.round_and_worker(table.names)
        )

    return read_table(path, read)


def checked_unit(unit: str | None) -> str | None:
    if unit is not None and (unit := str(unit).strip().lower()) not in cells.UNITS:
        raise ValueError(unknown("unit", unit, ["ns", "us", "ms", "s", "min", "h"]))
    return unit


def read_table(path: Path, read: Callable[[Table], Times]) -> Times:
    """Find the table in a file, and `read` it. Errors get the file's name."""
    text = read_text(path, most_megabytes=MOST_MEGABYTES)
    if (ours := _VERSION.match(text)) and int(ours[1]) > FORMAT_VERSION:
        raise ValueError(f"{path} was saved by a newer uep-torch; upgrade to read it")
    try:
        if REPLACED in text and (lost := _LOST_MICRO.search(text)):
            raise LineError(text.count("\n", 0, lost.start()) + 1, f"{lost[0]!r} may be a unit")
        if listed := _json_list(text):
            return read(Table(listed, ",", ["time"], 1))
        lines = _cleaned_lines(text)
        table = ("=" in text and read_log(lines)) or find_table(lines)
        if not table or not any(map(any, table.sample)):
            raise ValueError(f"{path} holds no times; write one number a line, as plain text")
        table.is_ours = bool(ours)
        return read(_with_commented_header(table, text))
    except LineError as error:
        raise ValueError(
            f"{path}, {error}" + f". It seems that {SAVE_AS_UTF8}" * (REPLACED in str(error))
        ) from None


class Source(NamedTuple):
    """What follows the colon of a latency: `FILE`, and then any of `,column=NAME` and `,unit=ms`."""

    path: str
    columns: tuple[str, ...]
    unit: str | None

    @classmethod
    def parse(cls, arguments: str) -> "Source":
        path, *rest = re.split(r", ?(column|unit)=", arguments)
        pairs = list(zip(rest[::2], rest[1::2], strict=True))
        return cls(path, tuple(value for key, value in pairs if key == "column"), dict(pairs).get("unit"))


#: What has been read, since every run of a sweep names the same file. A key changes when the file does.
known: dict[tuple[Any, Source, object], tuple[Any, Times]] = {}


def read_once(kind: Any, read: Callable[..., Times], arguments: str) -> tuple[Any, Times]:
    """The model of a `Source`, and the rest of what was read."""
    if not (source := Source.parse(arguments)).path:
        raise ValueError(f"this latency needs a file, as in '{kind.__name__.lower()}:times.csv'")
    file = Path(source.path).expanduser()
    version = (file.resolve(), file.stat().st_mtime_ns, file.stat().st_size) if file.is_file() else None
    if (key := (kind, source, version)) not in known:
        times = read(
            file, source.columns[0] if len(source.columns) == 1 else source.columns or None, source.unit
        )
        known[key] = kind(times.values), times._replace(values=None)
    return known[key]


def _json_list(text: str) -> list[str]:
    """The numbers of a JSON list, as cells. Empty if the text is not JSON."""
    try:
        values = json.loads(text, parse_int=float) if re.match(r"\s*[\[{]", text) else []
    except (ValueError, RecursionError):
        return []
    if not (isinstance(values, list) and all(isinstance(each, float) for each in values)):
        raise LineError(1, "this JSON is not a list of numbers; save the times alone, as in [0.8, 1.3]")
    return list(map(repr, values))


def _cleaned_lines(text: str) -> list[str]:
    """The lines, with comments and horizontal rules blanked."""
    for odd, plain in (("\xa0", " "), ("\u202f", " "), ("\u200b", ""), ("\x1a", "")):
        text = text.replace(odd, plain)
    lines = [(_COMMENT.sub("", line, 1) if "#" in line else line).strip(" ") for line in text.split("\n")]
    has_rules = any(mark in text for mark in ("---", "===", "```"))
    return ["" if _RULE.fullmatch(line) else line for line in lines] if has_rules else lines


def _with_commented_header(table: Table, text: str) -> Table:
    """NumPy's `savetxt` writes the header as a comment."""
    above = ["", *text.split("\n", table.start - 1)][-2].strip()
    names = split(above[1:].strip(), table.separator) if above.startswith("#") and not table.header else []
    fits = len(names) == len(table.names) and (len(names) > 1 or columns.names_a_time(names[0]))
    return Table(table.lines, table.separator, names, table.start) if fits else table


def unit_of(table: Table, name: str, given: str | None, *, only_at_end: bool = False) -> str | None:
    """The unit of plain numbers: the one that was given, or else any that their header names."""
    unit = given or columns.unit_in(name, table.header_line, only_at_end=only_at_end)
    if unit and not given:
        _note_conversion(table, unit)
    return unit


def _note_conversion(table: Table, unit: str) -> None:
    note = f"The times are in {unit}, and were converted to seconds; unit=s keeps the numbers as they are."
    if cells.UNITS[unit] != 1 and note not in table.notes:
        table.notes.append(note)


def read_column(table: Table, column: Any, unit: str | None, ignored: Collection[int] = ()) -> Times:
    """The times in a table. Their column is not one of `ignored`, unless it is given."""
    first, names, line = table.first_row, table.names, table.header_line
    listed, is_index = [cell for cell in first if cell], table.header[:1] == [""] and first[0]
    is_list = len(table.sample[0]) == 1 < len(listed) and sum(map(bool, table.header)) < 2 and not is_index
    if is_list and column is None and not ignored and not any(map(cells.DATE.fullmatch, listed)):
        unit = unit_of(table, "".join(table.header), unit)
        return Times(cells.to_times(listed, [table.start] * len(listed), unit), "the only line", table.notes)
    if column is not None:
        index = columns.index_of(column, names, first, line)
    else:
        found = columns.of_times(
            [[""] if i in ignored else each for i, each in enumerate(table.sample)], names
        )
        if found is None or (table.header and not any([*names, *map(columns.names_a_time, table.header)])):
            raise LineError(
                line,
                f"cannot tell which column holds the times; {columns.listed(names, first)}; choose one by "
                f"name or number with {argument('column=NAME')}",
            )
        index = found
    if first[index] == "0" and not table.header and not any(map(cells.is_data, first[:index])):
        raise LineError(
            line, "0 may be pandas' header; write 0.0 if it is a time, or else write 'time' there"
        )
    if len(names) == 1 and '""' in table.lines[table.start :]:
        empty = table.lines.index('""', table.start) + 1
        raise LineError(empty, "this cell is empty; write inf for a failed task, or delete it")
    values, lines, labels = _column(table, index, _column_of_units(table, index, unit))
    # h:mm:ss could be a time of day, unless the column's name or the user says otherwise.
    durations = columns.DURATION_NAME.search(columns.words(names[index])) or (column and values[0][:1] == "0")
    unit = unit_of(table, names[index] or " ".join(table.header), unit)
    times = cells.to_times(values, lines, unit, durations=bool(durations))
    may_be_total = not labels and len(times) > 4 and times[-1] % 1 and not table.is_ours
    if may_be_total and rows.sums_up("sum", times[-1], times[:-1], 1e-9):
        raise LineError(
            lines[-1], "this may be the total of the others; delete it, or move it up if it is a task"
        )
    name = repr(names[index]) if names[index] else str(index + 1)
    return Times(rows.without_summaries(times, labels, lines), name, table.notes)


def _column_of_units(table: Table, index: int, given: str | None) -> int | None:
    """The column that holds the times' units. A given unit overrides one that is the same in every row."""
    named = [i for i, name in enumerate(table.names) if _UNIT_NAME.fullmatch(columns.words(name))]
    for at in [index + 1] * (index + 1 < len(table.names)) + named:
        filled = {cell.lower() for cell in table.sample[at] if cell}
        units = filled & cells.UNITS.keys()
        if units and (table.separator == " " or len(units) == len(filled) > 1):  # each value has its own
            return at
        if filled and not given and (at in named or (units == filled and not table.names[at])):
            for unit in units:
                _note_conversion(table, unit)
            return at
    return None


def _column(table: Table, index: int, units: int | None) -> tuple[list[str], list[int], dict[int, str]]:
    """A column's cells, their line numbers, and by position the labels of rows that may be summaries."""
    names = [columns.words(name) for name in table.names]
    states = [i for i, name in enumerate(names) if i != index and rows.STATE_NAME.search(name)]
    if any(rows.EXIT_NAME.search(names[i]) for i in states):  # alone, a signal may be something else
        states += [i for i, name in enumerate(names) if name == "signal"]
    found, lines, labels = [], [], {}
    last: collections.deque[tuple[int, list[str]]] = collections.deque(maxlen=24)
    for position, (line, row) in enumerate(table.rows()):
        cell, failed = row[index], [rows.has_failed(names[i], row[i]) for i in states] if states else ()
        if True in failed:
            cell = "inf"
            if _HTTP_NOTE not in table.notes and any(rows.HTTP_ERROR.fullmatch(row[i]) for i in states):
                table.notes.append(_HTTP_NOTE)
        elif None in failed and cell != "inf":
            at = states[failed.index(None)]
            raise LineError(
                line,
                f"{row[at][:60]!r} in column {table.names[at]!r} is an unknown state; write ok or failed, or "
                "rename the column to ignore it",
            )
        elif units is not None and cells.NUMBER.fullmatch(cell):
            cell = f"{cell} {row[units]}".strip()
        if index and row[0][:1].isalpha() and rows.SUMMARY.fullmatch(row[0]):
            labels[position] = row[0]
        found.append(cell)
        lines.append(line)
        last.append((position, row))
    # A column of percentages, or of operations such as "sum", holds no labels.
    first = table.first_row
    usual = {index, *(i for i, cell in enumerate(first) if cell[-1:] == "%" or rows.SUMMARY.fullmatch(cell))}
    others = [i for i in range(len(first)) if i not in usual]
    labels |= {position: row[i] for position, row in last for i in others if rows.SUMMARY.fullmatch(row[i])}
    if sum(map(bool, last[-1][1])) == 1 < sum(map(bool, first)) and cells.NUMBER.fullmatch(found[-1]):
        labels.setdefault(len(found) - 1, "total")  # a lone number under the table
    return found, lines, labels

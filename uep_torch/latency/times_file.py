"""Reading and writing files of measured times.

What is certain is read. What rests on a guess is read with a warning that says how to confirm it. The rest is
refused. The table's form is found from its first lines, so that a long file is gone through only once.
"""

import collections
import functools
import json
import multiprocessing
import re
import warnings
from collections.abc import Callable, Collection, Iterable
from pathlib import Path
from typing import Any, NamedTuple

from .._support.files import read_text
from .reading import LineError, cells, columns, rows
from .reading.logs import read_log
from .reading.table import Table, find_table, split

FORMAT_VERSION = 1
MOST_MEGABYTES = 200
_VERSION = re.compile(r"# uep-torch (?:times|trace), format (\d+)")
#: A comment, but not a spreadsheet's error value, or a row or header that starts with a number sign.
_COMMENT = re.compile(r'^\s*#(?!N/A|[A-Z/0]+[!?]|\d*[,;\t|]).*|\s+#\s(?!.*[,;|"]\s*\d).*')
_RULE = re.compile(r"[ |+:]*[-=]{3}[ |+:=-]*|```\w*")


class Times(NamedTuple):
    """What was read from a file.

    Attributes:
        column: The name or the number of the column of times.
        guesses: A warning for each guess.
        has_rounds: The file also has columns for the round and the worker.
    """

    values: Any
    column: str
    guesses: list[str]
    has_rounds: bool = False


def format_times(times: Iterable[float]) -> str:
    return "".join(f"{line}\n" for line in (f"# uep-torch times, format {FORMAT_VERSION}", "seconds", *times))


def read_times(path: Path, column: str | int | None = None) -> Times:
    """Read a list of times, a column of a table, or a key of a log."""

    def read(table: Table, guesses: list[str]) -> Times:
        return Times(
            *read_column(table, column, guesses), guesses, None not in columns.round_and_worker(table.names)
        )

    return read_table(path, read, json_too=True)


def read_table(path: Path, read: Callable[[Table, list[str]], Times], *, json_too: bool = False) -> Times:
    """Find the table in a file, and `read` it. Errors and guesses get the file's name."""
    text, guesses = read_text(path, most_megabytes=MOST_MEGABYTES), list[str]()
    if (ours := _VERSION.match(text)) and int(ours[1]) > FORMAT_VERSION:
        raise ValueError(f"{path} was saved by a newer uep-torch; upgrade to read it")
    try:
        if json_too and (listed := _json_list(text)):
            return Times(cells.to_times(listed, [1] * len(listed), guesses, durations=False), "1", [])
        lines = _cleaned_lines(text)
        table = ("=" in text and read_log(lines, guesses)) or find_table(lines, guesses)
        if not table or not any(map(any, table.sample)):
            raise ValueError(f"{path} holds no times; write one number a line")
        found = read(_with_commented_header(table, text), guesses)
    except LineError as error:
        raise ValueError(f"{path}, {error}") from None
    return found._replace(guesses=[] if ours else [f"{path}, {guess}" for guess in guesses])


def read_once(kind: Any, read: Callable[[Path, str | None], Times], arguments: str) -> tuple[Any, Times]:
    """The model of `FILE` or `FILE,column=NAME`, and the rest of what was read."""
    path, _, column = arguments.partition(",column=")
    if not path:
        raise ValueError(f"this latency needs a file, as in '{kind.__name__.lower()}:times.csv'")
    file = Path(path).expanduser()
    version = (file.resolve(), file.stat().st_mtime_ns, file.stat().st_size) if file.is_file() else None
    return _read_version(kind, read, file, column or None, version)


@functools.lru_cache(1024)
def _read_version(kind: Any, read: Any, path: Path, column: str | None, version: object) -> tuple[Any, Times]:
    """Cached, because every run of a sweep names the same file. `version` changes when the file does."""
    times = read(path, column)
    if multiprocessing.parent_process() is None:  # a sweep's worker processes would repeat the warnings
        for guess in times.guesses:
            warnings.warn(guess, stacklevel=2)
    return kind(times.values), times._replace(values=None)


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
    fits = len(names) == len(table.names) > 1
    return Table(table.lines, table.separator, names, table.start) if fits else table


def read_column(
    table: Table, column: str | int | None, guesses: list[str], ignored: Collection[int] = ()
) -> tuple[list[float], str]:
    """The times in a table, and the name of their column. It is not guessed to be one of `ignored`."""
    first, names = [sample[0] for sample in table.sample], table.names
    listed, is_index = [cell for cell in first if cell], table.header[:1] == [""] and first[0]
    sample = [[""] if i in ignored else each for i, each in enumerate(table.sample)]
    is_list = (
        not ignored
        and len(table.sample[0]) == 1 < len(listed)
        and sum(map(bool, table.header)) < 2
        and not is_index
    )
    if is_list and column is None and not any(map(cells.DATE.fullmatch, listed)):
        return cells.to_times(listed, [table.start] * len(listed), guesses, durations=False), "the only line"
    index = columns.choose(sample, names, column, table.start - bool(table.header), guesses)
    if table.header and column is None and not any([*names, *map(columns.names_a_time, table.header)]):
        doubt = f"the header does not line up with the rows; guessed that column {index + 1} holds the times"
        guesses.append(f"line {table.start - 1}: {doubt}; confirm it with column={index + 1}")
    if first[index] == "0" and not table.header and not any(map(cells.is_data, first[:index])):
        doubt = "0 was read as a time, but may be the header that pandas gives a column without a name"
        guesses.append(f"line {table.start}: {doubt}; write 0.0 if it is a time, or else write 'time' there")
    if len(names) == 1 and '""' in table.lines[table.start :]:
        line = table.lines.index('""', table.start) + 1
        guesses.append(f"line {line}: an empty cell was left out; write inf for a failed task, or delete it")
    found, lines, labels = _column(table, index, guesses)
    # h:mm:ss could be a time of day, unless the column's name or the user says otherwise.
    durations = columns.DURATION_NAME.search(columns.words(names[index])) or (column and found[0][:1] == "0")
    times = cells.to_times(found, lines, guesses, durations=bool(durations))
    rows.drop_summaries(times, labels, lines, guesses)
    return times, repr(names[index]) if names[index] else str(index + 1)


def _column(table: Table, index: int, guesses: list[str]) -> tuple[list[str], list[int], dict[int, str]]:
    """A column's cells, their line numbers, and by position the labels of rows that may be summaries."""
    names = [columns.words(name) for name in table.names]
    states = [i for i, name in enumerate(names) if i != index and rows.STATE_NAME.search(name)]
    if any(rows.EXIT_NAME.search(names[i]) for i in states):  # alone, a signal may be something else
        states += [i for i, name in enumerate(names) if name == "signal"]
    # Units may stand in the next column. Unless only a space is between, they matter only if they differ.
    after = {cell.lower() for sample in table.sample[index + 1 : index + 2] for cell in sample if cell}
    units = after & cells.UNITS.keys()
    has_units = bool(units) if table.separator == " " else len(units) == len(after) > 1
    found, lines, labels, unknown = [], [], {}, False
    last: collections.deque[tuple[int, list[str]]] = collections.deque(maxlen=24)
    for position, (line, row) in enumerate(table.rows()):
        failed = [rows.has_failed(names[i], row[i]) for i in states] if states else ()
        if None in failed and True not in failed and not unknown and row[index] != "inf":
            unknown, at = True, states[failed.index(None)]
            remedy = "write ok or failed, or rename the column to ignore it"
            doubt = f"{row[at][:60]!r} in column {table.names[at]!r} is an unknown state"
            guesses.append(f"line {line}: {doubt}, and was read as a success; {remedy}")
        if index and row[0][:1].isalpha() and rows.SUMMARY.fullmatch(row[0]):
            labels[position] = row[0]
        cell = f"{row[index]} {row[index + 1]}".strip() if has_units else row[index]
        found.append("inf" if True in failed else cell)
        lines.append(line)
        last.append((position, row))
    # A column of percentages, or of operations such as "sum", holds no labels.
    first = [sample[0] for sample in table.sample]
    usual = {index, *(i for i, cell in enumerate(first) if cell[-1:] == "%" or rows.SUMMARY.fullmatch(cell))}
    others = [i for i in range(len(first)) if i not in usual]
    labels |= {position: row[i] for position, row in last for i in others if rows.SUMMARY.fullmatch(row[i])}
    if sum(map(bool, last[-1][1])) == 1 < sum(map(bool, first)):
        labels.setdefault(len(found) - 1, "")  # a lone number under the table may be its total
    return found, lines, labels

"""Reading and writing traces. The rule and the parts are those of `times_file.py`."""

import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from .reading import LineError, argument, cells, columns, layout, rows
from .reading.table import Table
from .times_file import FORMAT_VERSION, MOST_MEGABYTES, Times, checked_unit, read_column, read_table, unit_of

MOST_TIMES = 10**7
#: A label of a round or a worker, as it is sorted.
Key = tuple[Any, ...]
#: Each row's line number and cells.
Body = list[tuple[int, list[str]]]
_NOTES = re.compile(r"\b(notes?|comments?|remarks?|description|memo|bemerkung(en)?|kommentar)\b")
_ROWS_ARE_ROUNDS = "save the table with a row for each round, under a header such as round,w0,w1"
_WHICH_COLUMNS = "name the workers' columns, as in column=[2, 3, 4] (in --latency, write FILE,column=2-4)"


def format_trace(times: Sequence[Sequence[float]]) -> str:
    lines = (
        f"{round},{worker},{time}\n" for round, row in enumerate(times) for worker, time in enumerate(row)
    )
    return f"# uep-torch trace, format {FORMAT_VERSION}\nround,worker,seconds\n{''.join(lines)}"


def read_trace(path: Path, column: Any = None, unit: str | None = None) -> Times:
    """The (rounds, workers) times of a file."""
    unit = checked_unit(unit)

    def read(table: Table) -> Times:
        round, worker = columns.round_and_worker(table.names)
        several = _several(column, table.names, table.first_row, table.header_line)
        if round is not None and worker is not None and not several:
            return _long(table, round, worker, column, unit)
        if not several and (worker is not None or column is not None):
            raise LineError(
                table.header_line,
                "found no pair of columns named round (or step) and worker (or rank); name "
                "them so, give each round a row and each worker a column, or read times with no rounds as "
                "empirical:FILE",
            )
        return Times(_wide(table, round, several, unit), "", table.notes)

    return Times(_array(path, column, unit)) if path.suffix.lower() == ".npy" else read_table(path, read)


def _several(column: Any, names: list[str], first_row: list[str], line: int) -> list[int]:
    """The workers' columns, if `column` is a sequence of names or numbers, or a range such as "2-9"."""
    if span := isinstance(column, str) and column not in names and re.fullmatch(r"(\d+)-(\d+)", column):
        column = range(int(span[1]), int(span[2]) + 1)
    is_several = isinstance(column, Iterable) and not isinstance(column, str)
    return [columns.index_of(each, names, first_row, line) for each in column] if is_several else []


def _array(path: Path, column: Any, unit: str | None) -> np.ndarray:
    try:
        table = np.lib.format.open_memmap(path, mode="r")  # it reads no pickle, and trusts no stated size
    except OSError as error:
        raise ValueError(f"cannot read {path}: {error.strerror}; check the path") from None
    except (ValueError, EOFError):
        raise ValueError(
            f"{path} is damaged, or holds Python objects; save plain numbers with numpy.save"
        ) from None
    if table.size > MOST_TIMES or table.nbytes > MOST_MEGABYTES * 10**6:
        raise ValueError(
            f"{path} is past the limit of {MOST_MEGABYTES} MB or {MOST_TIMES:,} times; shorten it"
        )
    if table.ndim != 2 or table.dtype.kind not in "iuf" or not table.size:
        return table  # for `Trace` to refuse
    try:
        several = _several(column, [""] * table.shape[1], list(map(str, table[0])), 1)
    except LineError:
        raise ValueError(f"{path} has the columns 1 to {table.shape[1]}; {_WHICH_COLUMNS}") from None
    if doubt := not several and layout.doubt_about(np.array(table, float)):
        raise ValueError(f"in {path}, {doubt}; save the times alone, or {_WHICH_COLUMNS}")
    return (table[:, several] if several else table) * cells.UNITS[unit or "s"]


def _long(table: Table, round: int, worker: int, column: Any, unit: str | None) -> Times:
    """A row for each pair of round and worker."""
    read = read_column(table, column, unit, ignored=(round, worker))
    _check_size(len(times := read.values), table.start)
    found = [(line, row[round], row[worker]) for _, (line, row) in zip(times, table.rows(), strict=False)]
    lines, *labels = zip(*found, strict=True)
    (of_round, rounds), (of_worker, workers) = (_numbered(each, lines) for each in labels)
    places, first, counts = np.unique(
        of_round * len(workers) + of_worker, return_index=True, return_counts=True
    )
    if (counts > 1).any():
        again = int(np.setdiff1d(np.arange(len(times)), first)[0])
        raise LineError(
            lines[again],
            f"round {labels[0][again]} has worker {labels[1][again]} a second time; keep one row "
            "for each pair, and one experiment in a file",
        )
    if len(places) < len(rounds) * len(workers):
        at, missing = divmod(int(np.append(places != np.arange(len(places)), True).argmax()), len(workers))
        raise LineError(
            lines[int((of_round == at).argmax())],
            f"round {rounds[at]} has no row for worker {workers[missing]}; add one, with inf if it failed",
        )
    return read._replace(values=np.array(times)[first].reshape(len(rounds), len(workers)))


def _wide(table: Table, round: int | None, given: list[int], unit: str | None) -> np.ndarray:
    """A row for each round. `given` has the workers' columns, if the user has named them."""
    body, names, line = list(table.rows()), table.names, table.header_line
    corner = body[0][1][0]
    if not table.header and len(body) > 1 and (not corner or columns.round_and_worker([corner])[0] == 0):
        (_, names), round = body.pop(0), 0  # a header of numbers, after the name of the rounds
    _check_size(len(body) * len(names), table.start)
    lines = [number for number, _ in body]
    for number, row in body:
        if rows.SUMMARY.fullmatch(row[0]):
            raise LineError(number, f"{row[0]!r} is a summary, and not a round; delete the row")
    label = body[0][1][0]
    is_index = any(names) and not names[0]  # pandas gives its index no name
    if round is None and not given and (is_index or _names_a_round(label)):
        round = 0
        if not (cells.NUMBER.fullmatch(label) or cells.DATE.fullmatch(label) or _names_a_round(label)):
            raise LineError(lines[0], f"{label!r} may name a worker; {_ROWS_ARE_ROUNDS}")
    kept = given or _columns_of_times(names, body, round, line)
    # A worker may be called us-east, so only a unit at the end of a name counts.
    units = [unit_of(table, names[index], unit, only_at_end=True) for index in kept]
    if len(set(units)) > 1:
        raise LineError(
            line, f"the columns name different units; convert them to one, or give {argument('unit=s')}"
        )
    found = [row[index] for _, row in body for index in kept]
    times = np.reshape(
        cells.to_times(found, [each for each in lines for _ in kept], units[0]), (len(body), -1)
    )
    if doubt := not (given or any(names)) and layout.doubt_about(times):
        raise LineError(line, f"{doubt}; add a header, such as w0,w1 or round,w0,w1 or round,worker,seconds")
    return times if round is None else times[_in_order([row[round] for _, row in body], lines)]


def _names_a_round(label: str) -> bool:
    """Whether it is like `round 3` or `step_3`."""
    return columns.round_and_worker([re.sub(r"\d+$", "", label)])[0] == 0


def _columns_of_times(names: list[str], body: Body, round: int | None, line: int) -> list[int]:
    """The columns that hold times, in the order of their names, which must be alike, as w1 and w2 are."""
    kept = [
        index
        for index, name in enumerate(names)
        if index != round
        and not _NOTES.search(columns.words(name))
        and (name or any(row[index] for _, row in body))
    ]
    shown, forms = [names[index] for index in kept], {re.sub(r"\d+", "0", names[index]) for index in kept}
    if len(forms) != 1 or any(map(rows.SUMMARY.fullmatch, shown)):
        listed = columns.listed(names, body[0][1])
        raise LineError(line, f"cannot tell which columns are workers; {listed}; {_WHICH_COLUMNS}")
    if _names_a_round(shown[0]):
        raise LineError(line, f"{shown[0]!r} names a round; {_ROWS_ARE_ROUNDS}")
    return sorted(kept, key=lambda index: _key(names[index])) if len(set(shown)) == len(kept) else kept


def _in_order(labels: list[str], lines: list[int]) -> np.ndarray:
    """The rows, in the order of their labels."""
    places = _numbered(labels, lines)[0]
    for again in np.setdiff1d(np.arange(len(labels)), np.unique(places, return_index=True)[1])[:1]:
        raise LineError(
            lines[again],
            f"round {labels[again]} comes a second time; keep one row for each round, or name a "
            "column worker",
        )
    return places.argsort()


def _numbered(labels: Sequence[str], lines: Sequence[int]) -> tuple[np.ndarray, list[str]]:
    """Each label's place in the order of the distinct labels, and those labels."""
    keys = {label: _key(label) for label in dict.fromkeys(labels)}
    if "" in keys:
        raise LineError(lines[labels.index("")], "the round or the worker is empty; fill it in")
    label_of = {key: label for label, key in keys.items()}
    places = {key: place for place, key in enumerate(sorted(label_of))}
    if any(cells.DATE.fullmatch(label) and not re.match(r"\d{4}-", label) for label in list(keys)[:9]):
        raise LineError(lines[0], f"the order of labels such as {labels[0]!r} is unclear; number them")
    return np.array([places[keys[label]] for label in labels]), [label_of[key] for key in places]


def _key(label: str) -> Key:
    """Numbers sort as numbers, and so do those within a name: w2 comes before w10."""
    if cells.NUMBER.fullmatch(label):
        return 0, int(label) if label.isdecimal() and len(label) < 30 else cells.to_float(label)
    return 1, *(int(part) if at % 2 else part for at, part in enumerate(re.split(r"([0-9]{1,30})", label)))


def _check_size(times: int, line: int) -> None:
    if times > MOST_TIMES:
        raise LineError(line, f"the table is past the limit of {MOST_TIMES:,} times; shorten it")

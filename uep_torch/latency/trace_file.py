"""Reading and writing traces. The rule and the parts are those of `times_file.py`."""

import collections
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from .reading import LineError, cells, columns, layout, rows
from .reading.table import Table
from .times_file import FORMAT_VERSION, MOST_MEGABYTES, Times, read_column, read_table

MOST_TIMES = 10**7
#: A label of a round or a worker, as it is sorted.
Key = tuple[Any, ...]
#: Each row's line number and cells.
Body = list[tuple[int, list[str]]]


def format_trace(times: Sequence[Sequence[float]]) -> str:
    lines = (
        f"{round},{worker},{time}\n" for round, row in enumerate(times) for worker, time in enumerate(row)
    )
    return f"# uep-torch trace, format {FORMAT_VERSION}\nround,worker,seconds\n{''.join(lines)}"


def read_trace(path: Path, column: str | int | None = None) -> Times:
    """The (rounds, workers) times of a file."""

    def read(table: Table, guesses: list[str]) -> Times:
        round, worker = columns.round_and_worker(table.names)
        if round is not None and worker is not None:
            return _long(table, round, worker, column, guesses)
        if worker is not None or column is not None:
            raise LineError(
                max(1, table.start - 1),
                "found no pair of columns named round (or step) and worker (or rank); name "
                "them so, give each round a row and each worker a column, or read times with no rounds as "
                "empirical:FILE",
            )
        return Times(_wide(table, round, guesses), "", guesses)

    return _array(path) if path.suffix.lower() == ".npy" else read_table(path, read)


def _array(path: Path) -> Times:
    try:
        if path.stat().st_size <= MOST_MEGABYTES * 10**6:
            table = np.lib.format.open_memmap(path, mode="r")  # it reads no pickle, and trusts no stated size
            if table.size <= MOST_TIMES:
                is_table = table.ndim == 2 and table.dtype.kind in "iuf"
                doubt = is_table and _doubt_about(
                    np.array(table[:, : layout.LABEL_COLUMNS], float), table.shape[1]
                )
                remedy = "save the (rounds, workers) times alone, or as a CSV with a header such as w0,w1"
                return Times(np.array(table), "", [f"{path}: {doubt}; {remedy}"] if doubt else [])
    except OSError as error:
        raise ValueError(f"cannot read {path}: {error.strerror}; check the path") from None
    except (ValueError, EOFError):
        raise ValueError(
            f"{path} is damaged, or holds Python objects; save plain numbers with numpy.save"
        ) from None
    raise ValueError(f"{path} is past the limit of {MOST_MEGABYTES} MB or {MOST_TIMES:,} times; shorten it")


def _long(table: Table, round: int, worker: int, column: str | int | None, guesses: list[str]) -> Times:
    """A row for each pair of round and worker."""
    times, name = read_column(table, column, guesses, ignored=(round, worker))
    _check_size(len(times), table.start)
    found = [(line, row[round], row[worker]) for _, (line, row) in zip(times, table.rows(), strict=False)]
    lines, *labels = zip(*found, strict=True)
    (of_round, rounds), (of_worker, workers) = (_numbered(each, lines, guesses) for each in labels)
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
    return Times(np.array(times)[first].reshape(len(rounds), len(workers)), name, guesses)


def _wide(table: Table, round: int | None, guesses: list[str]) -> np.ndarray:
    """A row for each round. The workers are the columns, apart from notes and one that labels the rounds."""
    body, names = list(table.rows()), table.names
    corner = body[0][1][0]
    if not table.header and len(body) > 1 and (not corner or _names_the_rounds(corner)):
        (_, names), round = body.pop(0), 0  # a header of numbers, after the name of the rounds
    _check_size(len(body) * len(names), table.start)
    if round is None:
        round = _column_of_labels(names, body, guesses)
    kept = _columns_of_times(names, body, round, guesses)
    times, lines, labels = _times_in(body, kept, guesses), [line for line, _ in body], []
    if round is not None:
        labels = [row[round] for _, row in body]
        times = times[_in_order(labels, lines, guesses)]
        if _names_the_rounds(names[round]):
            return times
    return times.T if _is_transposed(labels, [names[index] for index in kept], lines[0], guesses) else times


def _names_the_rounds(name: str) -> bool:
    return columns.round_and_worker([name])[0] == 0


def _column_of_labels(names: list[str], body: Body, guesses: list[str]) -> int | None:
    """0 if the first column labels the rows, though no header calls it the round."""
    if len(names) > 1 and layout.holds_text([row[0] for _, row in body]) and not layout.names_notes(names[0]):
        return 0
    if not any(names):
        return _without_header(body, guesses)
    return None if names[0] else 0  # pandas gives its index no name


def _times_in(body: Body, kept: list[int], guesses: list[str]) -> np.ndarray:
    """(rows, kept columns) their times."""
    for line, row in body:
        if rows.SUMMARY.fullmatch(row[0]):
            raise LineError(line, f"{row[0]!r} is a summary, and not a round; delete the row")
    found = [row[index] for _, row in body for index in kept]
    times = cells.to_times(found, [line for line, _ in body for _ in kept], guesses, durations=False)
    return np.array(times).reshape(len(body), len(kept))


def _is_transposed(labels: list[str], names: list[str], line: int, guesses: list[str]) -> bool:
    """Whether the rows' labels are those of workers, or the columns' names those of rounds."""
    remedy = "to be sure, save it with a row for each round, under a header such as round,w0,w1"
    if (labels and layout.name_workers(labels)) or layout.name_rounds(names):
        guesses.append(f"line {line}: each row was read as a worker, and each column as a round; {remedy}")
        return True
    if labels and layout.are_names(labels):
        guesses.append(f"line {line}: {labels[0]!r} was read as a round, but may name a worker; {remedy}")
    return False


def _columns_of_times(names: list[str], body: Body, round: int | None, guesses: list[str]) -> list[int]:
    """The columns that hold times, in the order of their names."""
    line, kept = max(1, body[0][0] - 1), []
    forms = [re.sub(r"\d+", "0", name) for name in names]  # the same for w1 and w2
    alike = collections.Counter(filter(None, forms))
    for index, name in enumerate(names):
        column = [row[index] for _, row in body]
        if index == round or not (name or any(column)) or layout.names_notes(name):
            continue
        if alike[forms[index]] < 2 and len(names) > 1 and layout.holds_text(column):
            doubt = f"column {repr(name) if name else index + 1} holds no times, and was left out"
            guesses.append(f"line {line}: {doubt}; delete it, or name it notes")
        else:
            kept.append(index)
    shown = [names[index] for index in kept]
    if len({forms[index] for index in kept}) > 1 or any(map(rows.SUMMARY.fullmatch, shown)):
        doubt = f"each of the columns {', '.join(map(repr, shown[:9]))} was read as a worker"
        guesses.append(f"line {line}: {doubt}; delete any other, and name them alike, as in w0, w1")
    elif len(set(shown)) == len(kept):
        kept.sort(key=lambda index: _key(names[index]))
    return kept


def _in_order(labels: list[str], lines: list[int], guesses: list[str]) -> np.ndarray:
    """The rows, in the order of their labels."""
    places = _numbered(labels, lines, guesses)[0]
    for again in np.setdiff1d(np.arange(len(labels)), np.unique(places, return_index=True)[1])[:1]:
        raise LineError(
            lines[again],
            f"round {labels[again]} comes a second time; keep one row for each round, or name a "
            "column worker",
        )
    return places.argsort()


def _without_header(body: Body, guesses: list[str]) -> int | None:
    """The column of a table with no header that counts its rounds, if there seems to be one."""
    (line, top), left = body[0], layout.as_numbers([row for _, row in body])
    if len(top) == 3 and layout.share_of_grid(left[:, :2]) == 1:
        raise LineError(line, "these may be rounds, workers and times; add the header round,worker,seconds")
    numbers = np.concatenate([layout.as_numbers([[cell]])[0] for cell in top])
    if top == ["0", "1"] or (len(top) > 2 and layout.counts(numbers) and numbers[1] - numbers[0] == 1):
        doubt = "this row was read as times, but may number the workers"
        guesses.append(f"line {line}: {doubt}; add a header such as w0, w1, or write that in its place")
    if len(top) > 1 and layout.counts(left[:, 0]):
        doubt = "the first column was read as the rounds' numbers"
        guesses.append(f"line {line}: {doubt}; add a header to confirm it, such as round,w0,w1")
        return 0
    if doubt := _doubt_about(left, len(top)):
        guesses.append(f"line {line}: {doubt}; add a header, such as round,w0,w1 or round,worker,seconds")
    return None


def _doubt_about(table: np.ndarray, width: int) -> str:
    """Why a table of numbers may not hold times alone, or nothing."""
    if width > 2 and layout.share_of_grid(table) > 0.75:
        return "each column was read as a worker, but two of them may give each row's round and worker"
    for number, column in enumerate(table.T[: layout.LABEL_COLUMNS] if width > 1 else (), 1):
        if layout.may_label_rounds(column):
            return f"column {number} was read as a worker, but it only rises, so it may label the rounds"
    return ""


def _numbered(
    labels: Sequence[str], lines: Sequence[int], guesses: list[str]
) -> tuple[np.ndarray, list[str]]:
    """Each label's place in the order of the distinct labels, and those labels."""
    keys = {label: _key(label) for label in dict.fromkeys(labels)}
    if "" in keys:
        raise LineError(lines[labels.index("")], "the round or the worker is empty; fill it in")
    label_of = {key: label for label, key in keys.items()}
    places = {key: place for place, key in enumerate(sorted(label_of))}
    if any(cells.DATE.fullmatch(label) and not re.match(r"\d{4}-", label) for label in list(keys)[:9]):
        guesses.append(f"line {lines[0]}: labels such as {labels[0]!r} were sorted as text; number them")
    return np.array([places[keys[label]] for label in labels]), [label_of[key] for key in places]


def _key(label: str) -> Key:
    """Numbers sort as numbers, and so do those within a name: w2 comes before w10."""
    if cells.NUMBER.fullmatch(label):
        return 0, int(label) if label.isdecimal() and len(label) < 30 else cells.to_float(label)
    return 1, *(int(part) if at % 2 else part for at, part in enumerate(re.split(r"([0-9]{1,30})", label)))


def _check_size(times: int, line: int) -> None:
    if times > MOST_TIMES:
        raise LineError(line, f"the table is past the limit of {MOST_TIMES:,} times; shorten it")

"""Signs that a table is not what it seems to be: a row for each round, and a column for each worker."""

import itertools
import math
import re

import numpy as np

from .cells import DATE, NUMBER, is_data, to_float
from .columns import round_and_worker, words

_NOTES = re.compile(r"\b(notes?|comments?|remarks?|description|memo|bemerkung(en)?|kommentar)\b")
_WORKER_LABEL = re.compile(r"(w|worker|rank|node|host|gpu|machine|server|proc(ess)?)[ _-]?\d+", re.IGNORECASE)
#: Only this many columns at a table's left are suspected of holding labels.
LABEL_COLUMNS = 3
#: Random times rise through this many rows once in 40,320 columns.
_LONG_RISE = 8


def as_numbers(rows: list[list[str]]) -> np.ndarray:
    """(rows, up to `LABEL_COLUMNS`) the first cells of each row. What is not a number becomes NaN."""
    return np.array(
        [
            [to_float(cell) if NUMBER.fullmatch(cell) else np.nan for cell in row[:LABEL_COLUMNS]]
            for row in rows
        ]
    )


def _is_whole(column: np.ndarray) -> bool:
    return bool(np.isfinite(column).all() and not (column % 1).any())


def counts(column: np.ndarray) -> bool:
    """Whether these are whole numbers that rise by equal steps. Two must be 0 and 1, or 1 and 2."""
    if len(column) < 2 or not _is_whole(column):
        return False
    steps = np.diff(column)
    return bool(
        steps[0] > 0 and np.ptp(steps) == 0 and (len(column) > 2 or (column[0] <= 1 and steps[0] == 1))
    )


def may_label_rounds(column: np.ndarray) -> bool:
    """Whether a column counts, or rises throughout, as a clock or a round's number does."""
    if not np.isfinite(column).all():
        return False
    return counts(column) or bool(
        len(column) >= _LONG_RISE - 3 * _is_whole(column) and (np.diff(column) > 0).all()
    )


def share_of_grid(table: np.ndarray) -> float:
    """If two columns could be each row's round and worker, the share of all their pairs that have a row."""
    whole = [column for column in table.T[:LABEL_COLUMNS] if len(column) > 3 and _is_whole(column)]
    shares = [0.0]
    for pair in itertools.combinations(whole, 2):
        sizes = [len(np.unique(column)) for column in pair]
        if min(sizes) > 1 and len(np.unique(np.stack(pair), axis=1).T) == len(table):
            shares.append(len(table) / math.prod(sizes))
    return max(shares)


def name_workers(labels: list[str]) -> bool:
    return all(map(_WORKER_LABEL.fullmatch, labels))


def name_rounds(labels: list[str]) -> bool:
    """Whether each is like `round 3` or `step_3`."""
    return all(round_and_worker([re.sub(r"\d+$", "", label)])[0] == 0 for label in labels)


def are_names(labels: list[str]) -> bool:
    """Whether these are words, and so neither numbers, dates nor rounds."""
    return not any(NUMBER.fullmatch(label) or DATE.fullmatch(label) for label in labels) and not name_rounds(
        labels
    )


def names_notes(name: str) -> bool:
    return bool(_NOTES.search(words(name)))


def holds_text(column: list[str]) -> bool:
    """Whether a column has words, and nothing that could be a time or a failure."""
    return any(column) and not any(map(is_data, column))

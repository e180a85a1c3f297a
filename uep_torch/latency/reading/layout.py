"""Signs that bare numbers are more than a row for each round, and a column for each worker."""

import itertools
import math

import numpy as np

#: Only this many columns at a table's left are suspected of holding labels.
_LABEL_COLUMNS = 3
#: Random times rise through this many values once in 40,320 tries. Whole numbers need three fewer.
_LONG_RISE = 8


def doubt_about(table: np.ndarray) -> str | None:
    """Why a (rows, columns) table with no header may hold more than times."""
    left = table.T[: _LABEL_COLUMNS if table.shape[1] > 1 else 0]
    for pair in itertools.combinations(filter(_is_whole, left), 2) if min(table.shape) > 2 else ():
        sizes = [len(np.unique(column)) for column in pair]
        is_key = len(np.unique(np.stack(pair), axis=1).T) == len(table)
        if is_key and min(sizes) > 1 and len(table) > 0.75 * math.prod(sizes):
            return "two columns may give each row's round and worker"
    for number, column in enumerate(left, 1):
        if _may_be_labels(column):
            return f"column {number} only rises, so it may label the rounds"
    top, rest = table[0], table[1:]
    stands_out = _is_whole(top) and len(set(top)) == len(top) > 1 and not _is_whole(rest[np.isfinite(rest)])
    return (
        "the first row may number the workers" if len(rest) and (stands_out or _may_be_labels(top)) else None
    )


def _is_whole(values: np.ndarray) -> bool:
    return bool(np.isfinite(values).all() and not (values % 1).any())


def _may_be_labels(values: np.ndarray) -> bool:
    """Whether these count in equal steps, or rise for long. Two must be 0 and 1, or 1 and 2."""
    if len(values) < 2 or not np.isfinite(values).all() or (steps := np.diff(values)).min() <= 0:
        return False
    counts = _is_whole(values) and np.ptp(steps) == 0 and (len(values) > 2 or values[0] <= 1 == steps[0])
    return bool(counts or len(values) >= _LONG_RISE - 3 * _is_whole(values))

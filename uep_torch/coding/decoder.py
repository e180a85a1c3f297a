"""The small linear systems that turn replies into blocks. All of it is float64, on the host."""

from __future__ import annotations

import math
from collections.abc import Sequence
from operator import mul, truediv
from typing import NamedTuple

import numpy as np

#: The largest condition number × epsilon at which a system's blocks are still returned.
ERROR_LIMIT = 1e-3
_ZERO = 1e-9
#: Up to this many coefficients, a bound in plain Python is tried first. The paper's codes mostly solve such
#: systems, and NumPy's decomposition of them would be a twentieth of an MNIST step.
_TINY = 24


class System(NamedTuple):
    """These workers' replies determine these blocks."""

    workers: Sequence[int]
    blocks: Sequence[int]


def _lengths(rows: np.ndarray) -> np.ndarray:
    # A reply's rounding error is relative to its own size, so rows are compared at unit length.
    sizes = np.abs(rows)
    return np.sqrt(np.add.reduce(sizes * sizes, 1, keepdims=True))


def well_conditioned(rows: np.ndarray, eps: float) -> bool:
    """Whether (replies, unknowns) coefficients can be solved accurately at machine epsilon `eps`."""
    is_tiny = rows.size <= _TINY and rows.dtype.kind == "f"
    if is_tiny and _condition_bound(rows.tolist()) * eps <= ERROR_LIMIT / 2:  # a half, to allow for rounding
        return True
    singular = np.linalg.svd(rows / _lengths(rows), compute_uv=False)
    return bool(singular[0] * eps <= ERROR_LIMIT * singular[-1])


def _condition_bound(rows: list[list[float]]) -> float:
    """An upper bound on the condition number of r rows, each scaled to unit length, with k columns.

    Their k singular values are each at most √r, and multiply to the volume that the columns span. So the
    largest over the smallest is at most √r^k over that volume, which Gram-Schmidt gives.
    """
    lengths = [math.hypot(*row) or math.inf for row in rows]
    columns, bound = [list(map(truediv, column, lengths)) for column in zip(*rows, strict=True)], 1.0
    while columns:
        first = columns.pop()
        if not (squared := sum(map(mul, first, first))):
            return math.inf
        bound *= math.sqrt(len(rows) / squared)
        for column in columns:
            along = sum(map(mul, first, column)) / squared
            column[:] = [x - along * y for x, y in zip(column, first, strict=True)]
    return bound


def in_row_space(rows: np.ndarray, eps: float) -> list[int]:
    """The unknowns that (replies, unknowns) coefficients of any rank determine accurately."""
    tall = len(rows) >= rows.shape[1]
    _, singular, basis = np.linalg.svd(rows / _lengths(rows), full_matrices=not tall)
    rank = int((singular > singular[0] * _ZERO**1.5).sum())
    # Each unknown has a condition number of its own, so a weak direction loses only those that depend on it.
    conditions = singular[0] * np.linalg.norm(basis[:rank] / singular[:rank, None], axis=0)
    is_spanned = np.linalg.norm(basis[rank:], axis=0) < _ZERO
    return np.flatnonzero(is_spanned & (conditions * eps <= ERROR_LIMIT)).tolist()


def solve(coefficients: np.ndarray, replies: Sequence[int], systems: Sequence[System]) -> np.ndarray:
    """The (blocks, replies) matrix that maps replies to blocks. A lost block's row is zero."""
    column = {worker: position for position, worker in enumerate(replies)}
    matrix = np.zeros((coefficients.shape[1], len(replies)))
    for workers, blocks in systems:
        rows = coefficients[list(workers)]
        unknowns = np.flatnonzero(rows.any(0))
        lengths = _lengths(rows)
        inverse = np.linalg.pinv(rows[:, unknowns] / lengths, rcond=_ZERO**1.5) / lengths.T
        matrix[np.ix_(blocks, [column[w] for w in workers])] = inverse[unknowns.searchsorted(blocks)]
    return matrix

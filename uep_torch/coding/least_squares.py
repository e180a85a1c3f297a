"""The factors on some workers' replies that bring the weights of all parts nearest to 1."""

from __future__ import annotations

import functools
from typing import Any

import numpy as np

#: A matrix with more entries than this, of which at most the second fraction is not zero, is kept sparse.
_MOST_DENSE, _SPARSE = 512**2, 0.05
_REFINEMENTS = 8


class LeastSquares:
    """Solves for any subset of the rows of a (workers, parts) matrix."""

    def __init__(self, matrix: np.ndarray) -> None:
        # Rows of unit length, so that a worker's scale does not count as bad conditioning.
        self._lengths = np.linalg.norm(matrix, axis=1)
        self._lengths[self._lengths == 0] = 1
        self._rows: Any = matrix / self._lengths[:, None]
        self._is_sparse = matrix.size > _MOST_DENSE and np.count_nonzero(matrix) <= _SPARSE * matrix.size
        if self._is_sparse:
            from scipy import sparse  # slow to import

            self._rows = sparse.csr_array(self._rows)

    def factors(self, replied: list[int], cutoff: float) -> np.ndarray:
        """(replies,). Directions weaker than `cutoff` are left out, since they would amplify rounding."""
        index, solve = np.array(replied), _by_sparse_lu if self._is_sparse else _by_pivoted_qr
        return solve(self._rows[index], cutoff) / self._lengths[index]


@functools.cache
def _gelsy() -> Any:
    from scipy.linalg import lapack

    return lapack.dgelsy


def _by_pivoted_qr(rows: np.ndarray, cutoff: float) -> np.ndarray:
    """LAPACK is called directly, because at a few dozen workers `lstsq` takes several times as long."""
    longest = max(rows.shape)
    pivots, workspace = np.zeros(len(rows), np.int32), 70 * longest
    return _gelsy()(rows.T, np.ones((longest, 1)), pivots, cutoff, workspace)[1][: len(rows), 0]


def _by_sparse_lu(rows: Any, cutoff: float) -> np.ndarray:
    """Ridge regression through its augmented system, repeated on the residual to remove the ridge's bias."""
    from scipy import sparse
    from scipy.sparse.linalg import splu

    (replies, parts), ridge = rows.shape, max(cutoff, 1e-10)
    system = sparse.bmat(
        [[ridge * sparse.identity(parts), rows.T], [rows, -ridge * sparse.identity(replies)]]
    )
    solver, factors = splu(system.tocsc()), np.zeros(replies)
    for _ in range(_REFINEMENTS):
        factors += solver.solve(np.concatenate([1 - factors @ rows, np.zeros(replies)]))[parts:]
    return factors

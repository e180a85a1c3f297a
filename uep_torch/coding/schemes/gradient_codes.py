"""`fractional` and `cyclic`: the gradient codes of Tandon, Lei, Dimakis and Karampatziakis."""

from __future__ import annotations

from collections.abc import Iterator, Sequence, Set
from typing import ClassVar

import numpy as np

from ..._support.checks import is_number
from ..gradient_code import GradientCode
from ..scheme_settings import SchemeSettings


class _Tolerating(GradientCode):
    """A code that is exact whichever `stragglers` workers are late."""

    default_options: ClassVar = {"stragglers": 1}

    @classmethod
    def _problems(cls, settings: SchemeSettings, changed: Set[str]) -> Iterator[str]:
        yield from super()._problems(settings, changed)
        stragglers = {**cls.default_options, **settings.options}["stragglers"]
        if is_number(stragglers) and not 0 <= stragglers < settings.workers:
            yield (
                f"the option stragglers must be from 0 to {settings.workers - 1}, not {stragglers}; or add "
                "workers"
            )


class Fractional(_Tolerating):
    """Groups of `stragglers` + 1 or more consecutive workers hold one part. One reply from each is enough."""

    def matrix(self, rng: np.random.Generator) -> np.ndarray:
        self._least_replies = parts = self.workers // (self.options["stragglers"] + 1)
        self._part_of = np.arange(self.workers) * parts // self.workers
        return self._part_of[:, None] == np.arange(parts)

    def _optimal_factors(self, replied: list[int], eps: float) -> np.ndarray:
        parts = self._part_of.take(replied)
        return 1 / np.bincount(parts).take(parts)

    def _is_surely_exact(self, replied: Sequence[int]) -> bool:
        return self._count_held(replied) == self.blocks

    def _expected_errors(self) -> np.ndarray:
        """A part's number of replies is hypergeometric (Charles, Papailiopoulos and Ellenberg)."""
        total, holders = self.workers, np.bincount(self._part_of)
        (sizes, counts), replies = np.unique(holders, return_counts=True), np.arange(1, total + 1)[:, None]
        if self.options["decoder"] == "optimal":  # C(W − d, r) / C(W, r), the chance that it has none
            errors = np.cumprod((total - sizes - replies + 1).clip(0) / (total - replies + 1), axis=0)
        else:  # its weight is K/r times that number
            share = sizes / total
            variance = share * (1 - share) * (total - replies) / max(total - 1, 1) / replies
            errors = self.blocks**2 * variance + (self.blocks * share - 1) ** 2
        return np.concatenate([[1], errors @ counts / self.blocks])


class Cyclic(_Tolerating):
    """Worker w combines the s + 1 parts from w on. Any W − s replies give the sum of all parts.

    Each row is chosen in the null space of a random (s, W) matrix whose rows sum to zero. That space has
    W − s dimensions and holds the vector of ones, and any W − s of the rows span it.
    """

    def matrix(self, rng: np.random.Generator) -> np.ndarray:
        workers, stragglers = self.workers, self.options["stragglers"]
        self._least_replies = workers - stragglers
        checks, matrix = rng.standard_normal((stragglers, workers)), np.eye(workers)
        checks -= checks.mean(1, keepdims=True)
        for worker in range(workers if stragglers else 0):
            others = (worker + 1 + np.arange(stragglers)) % workers
            matrix[worker, others] = -np.linalg.solve(checks[:, others], checks[:, worker])
        return matrix / np.linalg.norm(matrix, axis=1, keepdims=True)

    def _is_surely_exact(self, replied: Sequence[int]) -> bool:
        return len(replied) >= self._least_replies

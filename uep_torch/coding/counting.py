"""Distributions of the number of successes in independent trials."""

from __future__ import annotations

import numpy as np


def count_tables(chances: np.ndarray) -> np.ndarray:
    """(n + 1, n + 1): row i is the distribution of successes among the first i of n independent trials."""
    table = np.zeros((len(chances) + 1,) * 2)
    table[0, 0] = 1
    for i, chance in enumerate(chances.tolist()):
        table[i + 1, : i + 1] = table[i, : i + 1] * (1 - chance)
        table[i + 1, 1 : i + 2] += table[i, : i + 1] * chance
    return table


def binomial_table(trials: int, chance: float) -> np.ndarray:
    """[n, k] is the chance of k successes in n trials, for n up to `trials`."""
    return count_tables(np.full(trials, chance))

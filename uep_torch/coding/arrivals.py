"""When tasks come back: a latency model, stretched by Ω, by a task's work and by its worker's speed."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    from ..config import UEPConfig


class Arrivals:
    """The reply times of `workers` workers that share `blocks` blocks."""

    def __init__(self, config: UEPConfig, workers: int, blocks: int) -> None:
        self.latency, self.workers = config.latency, workers
        default = 1.0 if config.latency.measured or not workers else blocks / workers
        self.omega = config.omega or default
        self.slowdowns = np.ones(workers)
        self.slowdowns[: len(config.slowdowns)] = config.slowdowns[:workers]
        self.alike = len(set(self.slowdowns.tolist())) <= 1
        self.slowed = bool((self.slowdowns != 1).any())
        self.may_fail = bool((self.chances(np.inf, np.ones(1)) < 1).any())

    def times(self, luck: np.ndarray, turn: np.ndarray, work: np.ndarray | None) -> np.ndarray:
        """(workers,) the time of each task, from two uniform draws each and its work if that is charged."""
        times = self.latency.quantile(luck) / self.omega
        if self.slowed:
            # Tasks go to different workers in each product, or a dead worker would starve one block.
            slowdowns = self.slowdowns[turn.argsort()]
            times[np.isinf(slowdowns)] = np.inf
            times *= slowdowns
        return times if work is None else times * work

    def chances(self, deadline: float, work: np.ndarray) -> np.ndarray:
        """(workers, windows) the chance that each worker finishes each window's `work` in time."""
        alive = np.isfinite(self.slowdowns)
        chances = np.zeros((self.workers, len(work)))
        chances[alive] = self.latency.cdf(deadline * self.omega / np.outer(self.slowdowns[alive], work))
        return chances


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

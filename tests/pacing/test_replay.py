"""Many ranks' controllers and meters together, on made-up times."""

import numpy as np
import pytest

from benchmarks.pace.replay import SETTINGS, Setting, slowdown, slowdown_with_steps

UNEVEN = np.random.default_rng(0).lognormal(0, 0.15, (40, 8, 1)) * [1, 2]


@pytest.mark.parametrize(
    "setting", [Setting(lambda share: 5.0), SETTINGS["balance"]], ids=["sampling", "balance"]
)
def test_what_cannot_help_a_job_with_uneven_steps_costs_it_under_2_percent(setting):
    assert slowdown(UNEVEN, setting) <= 1.02 * slowdown(UNEVEN, Setting())


def test_balance_brings_a_slow_rank_near_the_limit():
    times = np.ones((20, 4, 1)) * [1, 2] * np.array([2, 1, 1, 1])[:, None]
    assert slowdown(times, Setting()) == pytest.approx(2)
    assert 4 / 3.5 <= slowdown(times, SETTINGS["balance"]) <= 1.03 * 4 / 3.5


def test_with_steps_a_rank_that_is_three_times_slower_does_a_quarter_of_the_micro_batches():
    assert slowdown_with_steps(np.ones((2, 2, 8, 1)) * np.array([1, 3])[:, None, None]) == 12 / 16
